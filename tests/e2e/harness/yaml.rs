//! Small edits to configs.

use serde_json::Value;

#[track_caller]
pub fn yaml(text: &str) -> Value {
    serde_yaml_ng::from_str(text).expect("the test's YAML is valid")
}

/// Merges maps key by key. `null` removes a key, and anything else replaces what was there.
pub fn merge(target: &mut Value, patch: Value) {
    let Value::Object(patch) = patch else {
        *target = patch;
        return;
    };
    if !target.is_object() {
        *target = Value::Object(Default::default());
    }
    for (key, value) in patch {
        match target.as_object_mut() {
            Some(fields) if value.is_null() => drop(fields.shift_remove(&key)),
            _ => merge(&mut target[key], value),
        }
    }
}

/// The first map, at any depth, that has this key.
#[track_caller]
pub fn find<'a>(config: &'a mut Value, key: &str) -> &'a mut Value {
    search(config, key).unwrap_or_else(|| panic!("the config has no {key}"))
}

fn search<'a>(value: &'a mut Value, key: &str) -> Option<&'a mut Value> {
    if value.get(key).is_some() {
        return Some(value);
    }
    match value {
        Value::Object(fields) => fields.values_mut().find_map(|field| search(field, key)),
        Value::Array(items) => items.iter_mut().find_map(|item| search(item, key)),
        _ => None,
    }
}
