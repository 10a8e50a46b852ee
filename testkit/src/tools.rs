//! Where `scripts/test` puts the programs that tests need, and where optional test data is.

use std::path::{Path, PathBuf};
use std::process::Command;

/// scripts/lib/tools.sh names the same version.
const ENVOY_VERSION: &str = "1.40.2";

/// The root of the repository.
pub fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("testkit lies inside the repository")
}

/// A file or folder under `.tools/`.
pub fn installed(path: &str) -> PathBuf {
    let path = root().join(".tools").join(path);
    assert!(path.exists(), "{} is missing: scripts/test installs it", path.display());
    path
}

/// The binary that `ENVOY_BIN` names, else the pinned Envoy.
pub fn envoy() -> PathBuf {
    std::env::var_os("ENVOY_BIN")
        .map_or_else(|| installed(&format!("envoy-{ENVOY_VERSION}/envoy/_bin/envoy")), PathBuf::from)
}

/// Whether that Envoy is of this release, such as "1.39".
pub fn envoy_is(release: &str) -> bool {
    let output = Command::new(envoy()).arg("--version").output().expect("Envoy runs");
    String::from_utf8_lossy(&output.stdout).contains(&format!("/{release}."))
}

/// The Python that has the official SDKs.
pub fn python() -> Command {
    Command::new(installed("venv/bin/python"))
}

/// A path under `EXTERNAL_TEST_DATA`. Without that variable, says that the test is skipped.
pub fn external_data(path: &str) -> Option<PathBuf> {
    let folder = std::env::var_os("EXTERNAL_TEST_DATA").filter(|folder| !folder.is_empty());
    if folder.is_none() {
        skip(&format!("it needs {path} in the folder that EXTERNAL_TEST_DATA names"));
    }
    Some(Path::new(&folder?).join(path))
}

/// Says that the current test is skipped.
pub fn skip(reason: &str) {
    use std::io::Write;
    let thread = std::thread::current();
    // The test runner would swallow `eprintln!`, as the test passes.
    let _ = writeln!(std::io::stderr(), "skipped {}: {reason}", thread.name().unwrap_or("a test"));
}
