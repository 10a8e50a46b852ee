//! The faults that types alone can't rule out.

use super::detectors::built_in_detectors;
use super::reader::{Gaps, advice};
use super::{Config, Fault, History, OnBlockedContext, Policy, Route, Windows, is_plain_prefix};

/// AIRS answers 400 to a longer profile name.
const LONGEST_PROFILE: usize = 100;

/// Collects the faults under one place.
pub(super) struct Findings<'a> {
    place: String,
    faults: &'a mut Vec<Fault>,
}

impl Config {
    pub(super) fn cross_check(&self, gaps: &Gaps) -> Vec<Fault> {
        let mut faults = Vec::new();
        self.check_service(Findings::under("", &mut faults));
        for (name, policy) in &self.policies {
            let mut findings = Findings::under(format!("policies.{name}"), &mut faults);
            findings.require(
                is_policy_name(name),
                "",
                "a name may have letters, digits and any of _ - . / :",
            );
            policy.check(gaps, findings);
        }
        let mut reachable = true;
        for (route, index) in self.routes.iter().zip(gaps.indexes("routes")) {
            let mut findings = Findings::under(format!("routes[{index}]"), &mut faults);
            findings.require(reachable, "", "is never reached, since an earlier route has no condition");
            reachable &= route.has_condition() || gaps.lie_in(&findings.place);
            if !gaps.covers(&format!("policies.{}", route.policy)) {
                self.check_policy_exists(&route.policy, &mut findings);
            }
            route.check(findings);
        }
        if self.policies.is_empty() && !gaps.lie_in("policies") {
            faults.push(Fault::new("policies", "needs a policy, such as `default: {profile: NAME}`"));
        }
        faults.extend(self.airs_faults());
        faults.extend(self.semantic_faults());
        faults
    }

    fn check_service(&self, mut findings: Findings<'_>) {
        let limits = self.limits;
        for (key, size) in [("request_bytes", limits.request()), ("held_reply_bytes", limits.held_reply())] {
            findings.require(size > 0, &format!("limits.{key}"), "must be more than 0");
        }
        findings.require(limits.total_held() > 0, "limits.total_held_bytes", "must be more than 0");
        findings.require(!self.listen.clashes(), "listen.admin", "is the same address as listen.grpc");
        if let Some(endpoint) = &self.telemetry.otlp_endpoint {
            let url = url::Url::parse(endpoint);
            findings.require(
                url.is_ok_and(|url| matches!(url.scheme(), "http" | "https")),
                "telemetry.otlp_endpoint",
                "expected the URL of an OTLP/gRPC collector, such as http://collector:4317",
            );
        }
    }

    fn check_policy_exists(&self, name: &str, findings: &mut Findings<'_>) {
        if !self.policies.is_empty() && !self.policies.contains_key(name) {
            let names: Vec<_> = self.policies.keys().map(String::as_str).collect();
            findings.add("policy", format!("unknown policy `{name}`; {}", advice(name, &names)));
        }
    }
}

impl Policy {
    fn check(&self, gaps: &Gaps, mut findings: Findings<'_>) {
        let has_rules = self.has_patterns() || !self.tools.is_empty() || !self.semantic.is_empty();
        let lost_rules = ["patterns", "custom_patterns", "tools"]
            .iter()
            .any(|key| gaps.lie_in(&format!("{}.{key}", findings.place)));
        findings.require(
            self.profile.is_some() || has_rules || lost_rules,
            "profile",
            "a policy needs an AIRS profile, patterns, tool rules or semantic rules",
        );
        for (key, name) in [
            ("profile", &self.profile),
            ("response_profile", &self.response_profile),
            ("tool_profile", &self.tool_profile),
        ] {
            let Some(name) = name else { continue };
            let fits = (1..=LONGEST_PROFILE).contains(&name.chars().count());
            findings.require(fits, key, "a profile's name has 1 to 100 characters");
            findings.require(name.trim() == name, key, "the name begins or ends with white space");
            findings.require(self.profile.is_some() || !has_rules, key, "has no effect without `profile`");
        }
        findings.require(!self.app_name.trim().is_empty(), "app_name", "is empty");
        if let Some(header) = &self.app_user.header {
            let valid = http::HeaderName::try_from(header).is_ok();
            findings.require(valid, "app_user.header", "is not a header name");
            let secret = ["authorization", "x-api-key", "api-key", "x-goog-api-key", "cookie"];
            let harmless = !secret.contains(&header.to_lowercase().as_str());
            findings.require(
                harmless,
                "app_user.header",
                "would put the clients' credentials in AIRS's logs",
            );
        }
        findings.require((400..=599).contains(&self.block_status), "block_status", "must be from 400 to 599");
        for prefix in &self.skip_paths {
            findings.require_prefix(prefix, "skip_paths");
        }
        findings.fault_if(
            self.grounding && self.profile.is_none(),
            "grounding",
            "has no effect without `profile`",
        );
        findings.fault_if(
            self.on_blocked_context == OnBlockedContext::Replace && self.history == History::Latest,
            "on_blocked_context",
            "`replace` needs `history: all`, or a blocked item would pass when it comes back as history",
        );
        for (key, names) in [
            ("tools.allow", &self.tools.allow),
            ("tools.deny", &self.tools.deny),
            ("no_restore_tools", &self.no_restore_tools),
        ] {
            findings.fault_if(
                names.has_blank_name(),
                key,
                "a name is empty, or begins or ends with white space",
            );
        }
        self.windows.check(&mut findings);
        // A pattern that was left out for a fault may be the one that a description names.
        if !gaps.lie_in(&format!("{}.custom_patterns", findings.place)) {
            self.check_detector_names(&mut findings);
        }
    }

    fn check_detector_names(&self, findings: &mut Findings<'_>) {
        let mut known: Vec<&str> = Vec::new();
        for (index, pattern) in self.custom_patterns.iter().enumerate() {
            let name = pattern.name.as_str();
            findings.fault_if(
                known.contains(&name),
                &format!("custom_patterns[{index}].name"),
                "is used twice",
            );
            known.push(name);
        }
        known.extend(built_in_detectors());
        for detector in self.descriptions.keys().filter(|key| !known.contains(&key.as_str())) {
            let problem = format!("unknown detector; {}", advice(detector, &known));
            findings.add(&format!("descriptions.{detector}"), problem);
        }
    }
}

impl Windows {
    fn check(&self, findings: &mut Findings<'_>) {
        findings.require(self.first > 0, "windows.first", "must be more than 0");
        findings.require(self.largest >= self.first, "windows.largest", "must be at least `first`");
        findings.require(self.tail <= 100_000, "windows.tail", "must be at most 100000");
        findings.require(self.largest <= 1_000_000, "windows.largest", "must be at most 1000000");
        findings.require(!self.max_wait.is_zero(), "windows.max_wait", "must be more than 0s");
        for (key, time) in [("windows.max_wait", self.max_wait), ("windows.keep_alive", self.keep_alive)] {
            findings.require(time.as_secs() <= 24 * 3600, key, "must be at most 24h");
        }
    }
}

impl Route {
    fn check(&self, mut findings: Findings<'_>) {
        if let Some(prefix) = &self.path_prefix {
            findings.require_prefix(prefix, "path_prefix");
        }
        if let Some(host) = &self.host {
            let name = host.strip_prefix("*.").unwrap_or(host);
            let valid = !name.contains('*') && url::Host::parse(name).is_ok();
            findings.require(
                valid,
                "host",
                "expected a name without a port, such as ai.example.com or *.example.com",
            );
        }
        if let Some(name) = &self.route_name {
            let valid = !name.is_empty() && !name.strip_suffix('*').unwrap_or(name).contains('*');
            findings.require(valid, "route_name", "expected a name, which may end in *");
        }
    }
}

/// A name travels in gRPC metadata and in metric labels.
pub fn is_policy_name(name: &str) -> bool {
    !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-./:".contains(&byte))
}

impl<'a> Findings<'a> {
    pub fn under(place: impl Into<String>, faults: &'a mut Vec<Fault>) -> Self {
        Self { place: place.into(), faults }
    }

    pub fn fault_if(&mut self, is_wrong: bool, key: &str, problem: &str) {
        self.require(!is_wrong, key, problem);
    }

    fn add(&mut self, key: &str, problem: impl Into<String>) {
        let dot = if self.place.is_empty() || key.is_empty() { "" } else { "." };
        self.faults.push(Fault::new(format!("{}{dot}{key}", self.place), problem));
    }

    fn require(&mut self, holds: bool, key: &str, problem: &str) {
        if !holds {
            self.add(key, problem);
        }
    }

    fn require_prefix(&mut self, prefix: &str, key: &str) {
        if !is_plain_prefix(prefix) {
            self.add(
                key,
                format!("`{prefix}` is not a plain path such as /v1/files (no query, * or dot segment)"),
            );
        }
    }
}
