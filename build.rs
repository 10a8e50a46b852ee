//! Compiles the Decision record with protox, so that no system protoc is needed.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo:rerun-if-changed=proto");
    let leave_out_empty = r#"#[serde(skip_serializing_if = "is_empty")]"#;
    prost_build::Config::new()
        .btree_map(["."])
        .field_attribute(".airs_extproc.v1.Decision", leave_out_empty)
        .field_attribute(".airs_extproc.v1.PhaseRecord", leave_out_empty)
        .type_attribute(".", "#[derive(serde::Serialize)]")
        .compile_fds(protox::compile(["decision.proto"], ["proto"])?)?;
    Ok(())
}
