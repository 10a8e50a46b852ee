//! `airs-extproc schema`

use crate::config::Config;

pub fn run() -> anyhow::Result<()> {
    super::support::print(&Config::json_schema())
}
