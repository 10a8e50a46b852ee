use std::time::Duration;

use serde_json::json;

use super::*;

const POLICY: &str = "policies: {default: {profile: p}}\n";

fn with_key() -> Environment {
    Environment::from_iter([("PANW_AI_SEC_API_KEY", "k3y")])
}

fn parse(text: &str) -> Config {
    Config::parse(text, &with_key()).unwrap()
}

fn faults(text: &str) -> Vec<String> {
    Config::parse(text, &with_key()).unwrap_err().0.iter().map(Fault::to_string).collect()
}

#[test]
fn one_run_reports_every_fault_with_its_place() {
    let text = "
listen: {grpc: 50051}
airs: {timout: 5s, connect_timeout: 2, retries: -1}
limits: {request_bytes: lots}
routes:
  - just text
  - {path_prefix: /a/../b, policy: strikt}
  - {host: 'example.com:443'}
policies:
  default: {profile: p, mode: monitr, scan: [user, tool], block_status: 200, app_name: a, app_name: b}
  strict: {windows: {first: 10, largest: 5}, descriptions: {dpl: x}}
";
    let mut places: Vec<_> =
        Config::parse(text, &with_key()).unwrap_err().0.into_iter().map(|f| f.place).collect();
    places.sort();
    assert_eq!(
        places,
        [
            "airs.connect_timeout",
            "airs.retries",
            "airs.timout",
            "limits.request_bytes",
            "listen.grpc",
            "policies.default.app_name",
            "policies.default.block_status",
            "policies.default.mode",
            "policies.default.scan[1]",
            "policies.strict.descriptions.dpl",
            "policies.strict.profile",
            "policies.strict.windows.largest",
            "routes[0]",
            "routes[1].path_prefix",
            "routes[1].policy",
            "routes[2]",
        ]
    );
}

#[test]
fn a_fault_says_what_was_meant_and_has_no_echo() {
    for (text, fault) in [
        ("policies: {default: {profil: p}}", "policies.default.profil: unknown key; did you mean `profile`?"),
        ("policies: {default: {profile: [p]}}", "policies.default.profile: expected text"),
        ("policies: {default: p}", "policies.default: expected a map of `key: value` pairs"),
        ("- policies", "top level: expected a map of `key: value` pairs"),
        ("", "policies: needs a policy, such as `default: {profile: NAME}`"),
    ] {
        assert_eq!(faults(text), [fault]);
    }
    for (text, fault) in [
        ("redis: {ulr: x}", "redis.ulr: unknown key; did you mean `url`?"),
        ("redis: redis://:s3cret@host", "redis: expected a map of `key: value` pairs"),
        ("airs: {timeout: 5}", "airs.timeout: expected a duration such as 5s or 250ms, not string \"5\""),
        ("cache: {max_bytes: big}", "cache.max_bytes: expected a size such as 32MiB, not string \"big\""),
        (
            "routes: [{policy: defualt}]",
            "routes[0].policy: unknown policy `defualt`; did you mean `default`?",
        ),
    ] {
        assert_eq!(faults(&format!("{POLICY}{text}")), [fault]);
    }
    assert_eq!(faults("policies:\n  default:\u{A0}{}")[0], "line 2: has a no-break space; use a plain one");
    assert!(faults("policies:\n\tdefault: {}")[0].ends_with("indent with spaces, not tabs"));
    assert!(faults(&format!("{POLICY}---\n{POLICY}"))[0].contains("more than one document"));
}

#[test]
fn quoted_scalars_empty_sections_and_merge_keys_are_read() {
    let config = parse(
        r#"
routes:
airs: {retries: "4", timeout: "1m 30s"}
limits: {request_bytes: 1024, held_reply_bytes: "2 MiB"}
policies:
  default: &base {profile: 2024, block_status: "400", include_prompt: "False", scan: }
  watch: {<<: *base, mode: monitor, block_status: 451}
"#,
    );
    assert_eq!((config.airs.retries, config.airs.timeout), (4, Duration::from_secs(90)));
    assert_eq!((config.limits.request(), config.limits.held_reply()), (1024, 2 << 20));
    let (default, watch) = (&config.policies["default"], &config.policies["watch"]);
    assert_eq!((default.block_status, default.include_prompt), (400, false));
    assert_eq!(default.scan, Policy::default().scan);
    assert_eq!(
        (watch.profile.as_deref(), watch.mode, watch.block_status),
        (Some("2024"), Mode::Monitor, 451)
    );
}

#[test]
fn the_credential_comes_from_a_file_or_else_the_environment() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "\u{FEFF}from-file\r\n").unwrap();
    let config = parse(&format!("{POLICY}airs: {{api_token_file: {:?}}}", file.path()));
    assert_eq!(config.airs.credential, Some(Credential::Token(Secret::new("from-file"))));

    let token = Environment::from_iter([("PANW_AI_SEC_API_KEY", ""), ("PANW_AI_SEC_API_TOKEN", "t\n")]);
    let config = Config::for_profile("p", &token).unwrap();
    assert_eq!(config.airs.credential, Some(Credential::Token(Secret::new("t"))));

    assert!(
        Config::parse(POLICY, &Environment::default()).unwrap_err().to_string().contains("no credential")
    );
    assert!(Config::parse(POLICY, &Environment::default().without_secrets()).is_ok());
}

#[test]
fn the_environment_gives_the_endpoint_and_passwords() {
    let environment = Environment::from_iter([
        ("PANW_AI_SEC_API_KEY", "k"),
        ("PANW_AI_SEC_API_ENDPOINT", "https://airs.example"),
        ("PASSWORD", "pw"),
    ]);
    let text = format!("{POLICY}redis: {{url: 'redis://:${{PASSWORD}}@cache:6379'}}\n");
    let config = Config::parse(&text, &environment).unwrap();
    assert_eq!(config.airs.endpoint.as_deref(), Some("https://airs.example"));
    assert_eq!(config.redis.unwrap().url, "redis://:pw@cache:6379");
    assert_eq!(
        Config::parse(&format!("{POLICY}airs: {{region: eu}}"), &environment).unwrap().airs.endpoint,
        None
    );

    assert_eq!(faults(&text), ["redis.url: the environment variable PASSWORD is not set"]);
    assert!(Config::parse(&text, &Environment::default().without_secrets()).is_ok());
}

const ROUTED: &str = "
routes:
  - {route_name: httproute/shop/*, policy: a}
  - {host: '*.example.com', path_prefix: /v2, policy: b}
  - {jwt_claim: {name: org.groups, value: research}, policy: c}
  - {jwt_claim: {name: level, value: 3}, policy: c}
  - {path_prefix: /open/, policy: a}
  - {path_prefix: /trial/, policy: watch}
policies:
  default: {profile: p, skip_paths: [/v1/files]}
  a: {profile: p}
  b: {profile: p}
  c: {profile: p}
  watch: {profile: p, mode: monitor}
";

#[test]
fn the_first_route_whose_conditions_all_hold_picks_the_policy() {
    let config = parse(ROUTED);
    let base = Target { path: "/v2/chat", host: "other", ..Target::default() };
    let claims =
        [json!({"org": {"groups": ["x", "research"]}}), json!({"level": 3.0}), json!({"level": "33"})];
    for (target, policy) in [
        (base, "default"),
        (Target { route_name: Some("httproute/shop/chat/rule/0"), host: "a.example.com", ..base }, "a"),
        (Target { host: "AI.Example.com.:443", ..base }, "b"),
        (Target { host: "badexample.com", ..base }, "default"),
        (Target { host: "ai.example.com", path: "/v22", ..base }, "default"),
        (Target { claims: Some(&claims[0]), ..base }, "c"),
        (Target { claims: Some(&claims[1]), ..base }, "c"),
        (Target { claims: Some(&claims[2]), ..base }, "default"),
        (Target { named_policy: Some("c"), path: "/open/../x", ..base }, "c"),
    ] {
        assert_eq!(config.policy_for(&target).unwrap().0, policy, "{target:?}");
    }
    assert_eq!(
        config.policy_for(&Target { named_policy: Some("gone"), ..base }).err(),
        Some(NoPolicy::Unknown)
    );
}

#[test]
fn no_spelling_of_a_path_gets_a_laxer_policy_or_a_skip() {
    let config = parse(ROUTED);
    let policy = |path| config.policy_for(&Target { path, ..Target::default() }).map(|(name, _)| name);
    assert_eq!(policy("/open/chat"), Ok("a"));
    assert_eq!(policy("/trial/chat"), Ok("watch"));
    assert_eq!(policy("/TRIAL/chat"), Ok("default"));
    for path in ["/open/../v1/chat", "/v1/../open/chat", "/OPEN/chat", "/open%2Fchat"] {
        assert_eq!(policy(path), Err(NoPolicy::AmbiguousPath), "{path}");
    }
    let default = &config.policies["default"];
    assert!(default.skips("/v1/files") && default.skips("/v1/files/7?purpose=batch"));
    for path in
        ["/v1/filesystem", "/v1/files/../chat", "/v1/files/%2e%2e/chat", "/v1/FILES", "/v1/files/a%2fb"]
    {
        assert!(!default.skips(path), "{path}");
    }
}

#[test]
fn patterns_or_tool_rules_need_no_profile_and_no_key() {
    for rules in [
        "patterns: {secrets: mask, card: off, iban: false, invisible_text: false}",
        "patterns: {invisible_text: block}",
        r"custom_patterns: [{name: project, regex: 'PRJ-\d{6}'}], descriptions: {project: No., card: No.}",
        "tools: {deny: [bash]}",
    ] {
        let text = format!("policies: {{default: {{{rules}}}}}");
        assert!(!Config::parse(&text, &Environment::default()).unwrap().uses_airs(), "{rules}");
    }
    assert!(faults("policies: {default: {patterns: {card: off}}}")[0].contains("a policy needs"));
}

#[test]
fn a_faulty_pattern_is_reported_once_with_its_place() {
    for (rules, fault) in [
        (
            "patterns: {invisible_text: mask}",
            "patterns.invisible_text: unknown value `mask`; expected one of off, block",
        ),
        ("patterns: {card: true}", "patterns.card: expected one of off, mask, block"),
        (
            "custom_patterns: [{name: a, regex: '(b'}], descriptions: {a: No.}",
            "custom_patterns[0].regex: not a regular expression: unclosed group",
        ),
        ("custom_patterns: [{name: a, regex: 'b*'}]", "custom_patterns[0].regex: matches empty text"),
        ("custom_patterns: [{name: a}]", "custom_patterns[0]: needs `regex`"),
        (
            "custom_patterns: [{name: dlp, regex: b}]",
            "custom_patterns[0].name: is the name of a built-in detector",
        ),
        (
            "custom_patterns: [{name: a, regex: b}, {name: a, regex: c}]",
            "custom_patterns[1].name: is used twice",
        ),
        ("tools: {deny: ['']}", "tools.deny: a name is empty, or begins or ends with white space"),
    ] {
        assert_eq!(
            faults(&format!("policies: {{default: {{{rules}}}}}")),
            [format!("policies.default.{fault}")]
        );
    }
}

#[test]
fn the_key_of_masks_comes_from_its_file_or_else_the_credential() {
    let reversible = "policies: {default: {patterns: {card: mask}, masks: reversible}}\n";
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "another-secret\n").unwrap();
    let with_file = format!("{reversible}masks_key_file: {:?}", file.path());
    let from_file = Config::parse(&with_file, &Environment::default()).unwrap().masks_key().unwrap();
    assert_eq!(parse(&with_file).masks_key(), Some(from_file));
    assert_ne!(parse(reversible).masks_key().unwrap(), from_file);

    let faults = Config::parse(reversible, &Environment::default()).unwrap_err().0;
    assert_eq!(faults[0].place, "masks_key_file");
    assert_eq!(Config::parse(reversible, &with_key().without_secrets()).unwrap().masks_key(), None);
}

#[test]
fn a_written_block_status_counts_as_set_even_if_it_is_the_default() {
    let config = parse(
        "policies: {a.b: &a {profile: p, block_status: 403}, c: {<<: *a}, d: {profile: p, block_status: }}",
    );
    assert_eq!(["a.b", "c", "d"].map(|name| config.policies[name].sets_block_status()), [true, true, false]);
}
