//! Checks JSON against Palo Alto Networks' OpenAPI file, `airs-openapi.yaml` in `EXTERNAL_TEST_DATA`.

use serde_json::Value;

use crate::tools;

/// Panics unless there are values and each fits the named schema. Skipped without the file.
pub fn assert_matches<'a>(schema: &str, values: impl IntoIterator<Item = &'a Value>) {
    let values: Vec<_> = values.into_iter().collect();
    assert!(!values.is_empty(), "nothing to check against {schema}");
    if let Some(violations) = violations(schema, &values) {
        assert!(violations.is_empty(), "not a valid {schema}:\n{}", violations.join("\n"));
    }
}

/// `None` without the file.
pub fn violations(schema: &str, values: &[&Value]) -> Option<Vec<String>> {
    let spec = tools::external_data("airs-openapi.yaml")?;
    let input = tempfile::NamedTempFile::new().expect("a temporary file");
    std::fs::write(&input, serde_json::to_vec(values).expect("values serialize"))
        .expect("values are written");
    let script = tools::root().join("testkit/check_openapi.py");
    let output =
        tools::python().arg(script).arg(spec).arg(schema).arg(input.path()).output().expect("Python runs");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Some(String::from_utf8_lossy(&output.stdout).lines().map(str::to_owned).collect())
}
