//! The Decision as Envoy's dynamic metadata: the fields of the audit line, with the empty ones left out.

use std::collections::BTreeMap;

use envoy_types::pb::google::protobuf::value::Kind;
use envoy_types::pb::google::protobuf::{ListValue, Struct, Value};

use crate::telemetry::{Decision, PhaseRecord, SemanticMatch};

/// Takes a message apart. A field that is added to the message and not listed here fails to compile.
macro_rules! to_struct {
    ($message:ident { $($field:ident),* } = $value:expr) => {{
        let $message { $($field),* } = $value;
        let fields = [$((stringify!($field), $field.into_kind())),*];
        let mut all = Struct::default();
        all.fields.reserve(fields.len());
        all.fields.extend(fields.into_iter().filter_map(|(name, kind)| Some((name.to_owned(), value(kind?)))));
        all
    }};
}

pub fn decision(decision: Decision) -> Struct {
    to_struct!(
        Decision {
            time,
            request_id,
            policy,
            mode,
            format,
            outcome,
            code,
            prompt,
            response,
            duration_ms,
            user,
            model,
            route,
            session_id
        } = decision
    )
}

pub fn in_namespace(namespace: &str, fields: Struct) -> Struct {
    Struct { fields: [(namespace.to_owned(), value(Kind::StructValue(fields)))].into() }
}

fn value(kind: Kind) -> Value {
    Value { kind: Some(kind) }
}

trait IntoKind {
    /// `None` for what is empty or zero.
    fn into_kind(self) -> Option<Kind>;
}

impl IntoKind for Option<PhaseRecord> {
    fn into_kind(self) -> Option<Kind> {
        Some(Kind::StructValue(to_struct!(
            PhaseRecord {
                outcome,
                code,
                category,
                detectors,
                scan_ids,
                unscanned,
                scans,
                billed_characters,
                cache_hits,
                unread_pages,
                wait_ms,
                semantic,
                replaced,
                masked,
                restored,
                report_ids,
                threats,
                patterns
            } = self?
        )))
    }
}

impl IntoKind for Option<SemanticMatch> {
    fn into_kind(self) -> Option<Kind> {
        Some(Kind::StructValue(to_struct!(SemanticMatch { reason, rule, distance } = self?)))
    }
}

impl IntoKind for String {
    fn into_kind(self) -> Option<Kind> {
        (!self.is_empty()).then_some(Kind::StringValue(self))
    }
}

impl IntoKind for Vec<String> {
    fn into_kind(self) -> Option<Kind> {
        let values: Vec<_> = self.into_iter().map(|text| value(Kind::StringValue(text))).collect();
        (!values.is_empty()).then_some(Kind::ListValue(ListValue { values }))
    }
}

impl IntoKind for BTreeMap<String, u32> {
    fn into_kind(self) -> Option<Kind> {
        let counts = self.into_iter().map(|(label, count)| (label, value(Kind::NumberValue(count.into()))));
        let counts = Struct { fields: counts.collect() };
        (!counts.fields.is_empty()).then_some(Kind::StructValue(counts))
    }
}

impl IntoKind for f64 {
    fn into_kind(self) -> Option<Kind> {
        (self != 0.0).then_some(Kind::NumberValue(self))
    }
}

impl IntoKind for f32 {
    /// Only a distance is one, and zero is then an exact match.
    fn into_kind(self) -> Option<Kind> {
        Some(Kind::NumberValue(self.into()))
    }
}

impl IntoKind for u32 {
    fn into_kind(self) -> Option<Kind> {
        f64::from(self).into_kind()
    }
}

impl IntoKind for u64 {
    fn into_kind(self) -> Option<Kind> {
        (self as f64).into_kind()
    }
}
