//! Reloads of the config and the key.

use std::cell::Cell;
use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;

use futures_util::future::{join, join_all};
use testkit::airs::{ALERT, BLOCK, KEY};
use testkit::{BAD, Scan, wait_until};

use super::PausedStream;
use crate::harness::Stack;

const NEW_KEY: &str = "rotated-key-77";

/// Writes a new folder and points `..data` at it in one step, as the kubelet does.
fn publish(mount: &Path, version: &str, config: &str, key: &str) {
    fs::create_dir(mount.join(version)).unwrap();
    fs::write(mount.join(version).join("config.yaml"), config).unwrap();
    fs::write(mount.join(version).join("key"), key).unwrap();
    for (link, target) in [("..data", version), ("config.yaml", "..data/config.yaml"), ("key", "..data/key")]
    {
        symlink(target, mount.join("..new")).unwrap();
        fs::rename(mount.join("..new"), mount.join(link)).unwrap();
    }
}

#[tokio::test]
async fn a_reload_and_a_key_rotation_under_load_fail_no_request() {
    let stack = Stack::builder().config("airs: {requests_per_second: 0}").start().await;
    let (mount, config) =
        (stack.service.folder.path(), fs::read_to_string(stack.service.config_file()).unwrap());
    publish(mount, "..1", &config, KEY);
    stack.airs.add_key(NEW_KEY);
    let stream = PausedStream::open(&stack, "The end.").await;

    let done = Cell::new(false);
    let load = join_all((0..4).map(async |_| {
        while !done.get() {
            stack.chat("Hello").send().await.assert_ok();
            stack.chat(BAD).send().await.assert_refused(403, "prompt_blocked");
        }
    }));
    let changes = async {
        let seen = async |what, wanted: fn(&Scan) -> bool| {
            wait_until(what, || stack.airs.take_scans().iter().any(wanted)).await;
        };
        let renamed = config.replace("  default:\n", "  default:\n    app_name: renamed\n");
        publish(mount, "..2", &renamed, KEY);
        seen("the new app name", |scan| scan.body["metadata"]["app_name"] == "renamed").await;
        publish(mount, "..3", &renamed, NEW_KEY);
        seen("the new key", |scan| scan.headers["x-pan-token"] == NEW_KEY).await;
        done.set(true);
    };
    join(load, changes).await;

    stream.assert_completes().await;
    stack.airs.set_key(NEW_KEY);
    stack.chat("Hello").send().await.assert_ok();
    assert!(stack.model.requests().iter().all(|request| !request.text().contains(BAD)));
}

#[tokio::test]
async fn a_bad_file_leaves_the_last_good_config_serving() {
    let mut stack = Stack::start().await;
    assert_eq!(stack.service.metric("config_ok", &[]).await, 1.0);
    stack.service.edit_config(&format!("policies: {{default: {{profile: {ALERT}, mod: monitor}}}}"));
    stack.service.wait_for_log("policies.default.mod: unknown key; did you mean `mode`?").await;
    assert_eq!(stack.service.metric("config_ok", &[]).await, 0.0);
    stack.chat(BAD).send().await.assert_refused(403, "prompt_blocked");
    stack.service.admin_page("/readyz").await.assert_ok();

    // The config is sound now, but not its key file.
    fs::remove_file(stack.service.key_file()).unwrap();
    stack.service.edit_config("policies: {default: {mod: null}}");
    stack.service.wait_for_log("airs.api_key_file: can't read").await;
    stack.chat(BAD).send().await.assert_refused(403, "prompt_blocked");
    assert!(stack.airs.take_scans().iter().all(|scan| scan.profile() == Some(BLOCK)));

    fs::write(stack.service.key_file(), KEY).unwrap();
    stack.service.wait_for_metric("config_ok", &[], 1.0).await;
    stack.chat(BAD).send().await.assert_ok();
}

#[tokio::test]
async fn sighup_reloads_and_the_log_says_what_needs_a_restart() {
    let mut stack = Stack::start().await;
    stack.service.process.signal("HUP");
    stack.service.wait_for_log("config reloaded").await;

    stack.service.edit_config("{listen: {grpc: '127.0.0.1:0'}, telemetry: {audit_log: false}}");
    stack.service.wait_for_log("listen.grpc has changed, which needs a restart").await;
    stack.chat("Hello").send().await.assert_ok();
    stack.service.process.signal("TERM");
    stack.service.process.exited().await;
    assert!(stack.service.decisions().is_empty());
}
