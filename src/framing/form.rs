//! Form-encoded bodies, which the formats read as a flat JSON object.

use serde_json::{Map, Value};
use url::form_urlencoded;

use super::media_type;

/// curl labels every body as a form unless it is told otherwise, so the label alone is not enough.
pub fn is_form(content_type: &str, body: &[u8]) -> bool {
    if media_type(content_type) != "application/x-www-form-urlencoded" {
        return false;
    }
    // JSON in UTF-16 has NULs.
    !body.contains(&0) && !super::charset::decode_utf8(body).trim_start().starts_with(['{', '['])
}

/// A name that occurs more than once has an array of its values.
pub fn to_json(form: &str) -> String {
    let mut object = Map::new();
    for (name, value) in form_urlencoded::parse(form.as_bytes()) {
        match object.get_mut(&*name) {
            None => drop(object.insert(name.into_owned(), value.into())),
            Some(Value::Array(values)) => values.push(value.into()),
            Some(first) => *first = Value::Array(vec![first.take(), value.into()]),
        }
    }
    Value::Object(object).to_string()
}

/// The form with the values of `edited`, a document that `to_json` made of it. Other pairs stay byte for byte.
/// `None` if a name was edited.
pub fn with_values(form: &str, edited: &str) -> Option<String> {
    let mut edited: Map<String, Value> = serde_json::from_str(edited).ok()?;
    let mut pairs = Vec::new();
    // Backwards, so that each pair takes the last value that its name has left.
    for pair in form.rsplit('&') {
        let Some((name, value)) = form_urlencoded::parse(pair.as_bytes()).next() else {
            pairs.push(pair.to_owned());
            continue;
        };
        let new_value = match edited.get_mut(&*name)? {
            Value::Array(values) => values.pop()?,
            only => only.take(),
        };
        let new_value = new_value.as_str()?;
        if new_value == value {
            pairs.push(pair.to_owned());
        } else {
            pairs
                .push(form_urlencoded::Serializer::new(String::new()).append_pair(&name, new_value).finish());
        }
    }
    pairs.reverse();
    Some(pairs.join("&"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_edited_pair_changes() {
        let form = "a=x%20y&&b=1+2&a=caf%C3%A9&flag";
        let json = to_json(form);
        assert_eq!(json, r#"{"a":["x y","café"],"b":"1 2","flag":""}"#);
        assert_eq!(with_values(form, &json.replace("café", "X&X")).unwrap(), "a=x%20y&&b=1+2&a=X%26X&flag");
        assert_eq!(with_values(form, &json.replace("flag", "XXXX")), None);
    }
}
