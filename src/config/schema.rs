//! The JSON Schema of the config file.

use schemars::Schema;
use schemars::generate::SchemaSettings;
use schemars::transform::RecursiveTransform;
use serde_json::{Value, json};

use super::Config;

impl Config {
    pub fn json_schema() -> String {
        let mut settings = SchemaSettings::draft07().with_transform(RecursiveTransform(widen));
        settings.inline_subschemas = true;
        format!("{:#}\n", settings.into_generator().into_root_schema_for::<Self>().as_value())
    }
}

/// Admits what the loader does: quoted numbers and booleans, a number as a size or name, an empty section.
fn widen(schema: &mut Schema) {
    let Some(schema) = schema.as_object_mut() else { return };
    if schema.contains_key("enum") || schema.contains_key("const") {
        return;
    }
    let mut types = match schema.get("type") {
        Some(Value::Array(types)) => types.clone(),
        Some(single) => vec![single.clone()],
        None => return,
    };
    let (more, pattern): (&[&str], _) = match types.first().and_then(Value::as_str) {
        Some("integer") => (&["string"], Some("^[0-9]+$")),
        Some("number") => (&["string"], Some("^[0-9]*\\.?[0-9]+$")),
        Some("boolean") => (&["string"], Some("^([Tt]rue|TRUE|[Ff]alse|FALSE|yes|no|on|off)$")),
        Some("string") => (&["integer"], None),
        Some("object" | "array") => (&["null"], None),
        _ => return,
    };
    for name in more {
        if !types.contains(&json!(name)) {
            types.push(json!(name));
        }
    }
    schema.insert("type".to_owned(), types.into());
    schema.extend(pattern.map(|pattern| ("pattern".to_owned(), pattern.into())));
    if let Some(default) = schema.get_mut("default").filter(|default| default.is_f64()) {
        // An f32 of 0.45 would show as 0.44999998807907104.
        *default = json!(default.as_f64().map(|number| (number * 1e6).round() / 1e6));
    }
    // Rust's widths, such as uint16, are no formats that a validator knows.
    schema.shift_remove("format");
}
