//! `airs-extproc schema`

use crate::config::Config;

pub fn run() -> anyhow::Result<()> {
    super::print(&Config::json_schema())
}
