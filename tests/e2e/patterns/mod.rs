//! Local patterns and tool rules.
