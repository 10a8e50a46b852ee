//! The names after which any long random value is a secret.

/// The ends of names, without case or punctuation.
#[rustfmt::skip]
const ENDINGS: [&str; 21] = [
    "accesskey", "accesstoken", "accountkey", "apikey", "apitoken", "authtoken", "basic", "bearer", "encryptionkey",
    "keydata", "masterkey", "passwd", "password", "privatekey", "privatetoken", "refreshtoken", "secret", "secretkey",
    "secretkeybase", "sessiontoken", "signingkey",
];
/// The name of an environment variable counts if it has one of these words, and none of the harmless ones.
const SECRET_WORDS: [&str; 5] = ["KEY", "PASS", "PASSWORD", "SECRET", "TOKEN"];
#[rustfmt::skip]
const HARMLESS_WORDS: [&str; 23] = [
    "ADDRESS", "ARN", "CACHE", "FILE", "FINGERPRINT", "GPG", "HASH", "ID", "IDEMPOTENCY", "KMS", "NAME", "OBJECT",
    "PAGE", "PARTITION", "PATH", "PRIMARY", "PUB", "PUBLIC", "S3", "SHA256", "SITE", "SORT", "URL",
];
/// What code and YAML put between a name and its value, besides punctuation.
const BETWEEN: [&str; 4] = [": str", ": string", ": &str", " value"];

pub fn is_named_as_secret(before: &str) -> bool {
    // In an ARN, what follows this word is the secret's name.
    if before.ends_with(":secret:") {
        return false;
    }
    // A key in PEM is found whole by its armour.
    if without_punctuation(before.trim_end()).ends_with("KEY-----") {
        return false;
    }
    let mut name = without_punctuation(before.strip_suffix(" is ").unwrap_or(before));
    if let Some(rest) = BETWEEN.iter().find_map(|between| name.strip_suffix(between)) {
        name = without_punctuation(rest.trim_end());
    }
    // Only in code such as `getenv("API_KEY", "...")` does a comma follow a name. In a table it follows a value.
    let between = &before[name.len()..];
    let is_assigned =
        between.contains(['=', ':']) || between.starts_with(['"', '\'']) && between.contains(", ");
    if between.contains(',') && !is_assigned {
        return false;
    }
    let backwards =
        name.bytes().rev().filter(|byte| !b"_- ".contains(byte)).map(|byte| byte.to_ascii_lowercase());
    let ends_name = |ending: &&str| backwards.clone().take(ending.len()).eq(ending.bytes().rev());
    ENDINGS.iter().any(ends_name) || is_assigned && is_secret_variable(name)
}

fn without_punctuation(name: &str) -> &str {
    name.trim_end_matches([' ', '\t', '=', ':', ',', '>', '"', '\'', '`', '\\', ']', '*'])
}

fn is_secret_variable(name: &str) -> bool {
    let rest = name.trim_end_matches(|letter: char| matches!(letter, 'A'..='Z' | '0'..='9' | '_'));
    let mut words = name[rest.len()..].split('_');
    // Test runners print this word before a test's name.
    &name[rest.len()..] != "PASS"
        && words.clone().any(|word| SECRET_WORDS.contains(&word))
        && !words.any(|word| HARMLESS_WORDS.contains(&word))
}
