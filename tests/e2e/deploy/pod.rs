//! Plays the kubelet: runs the service with the arguments, volumes, variables and probes of a Deployment.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};
use tempfile::TempDir;
use testkit::{Call, Emulator, Port, Process, airs, eventually};

use super::{items, of_kind};
use crate::harness::{binary, merge, yaml};

/// All mounts lie under this folder, which becomes a temporary one.
const MOUNTS: &str = "/etc/airs-extproc";

pub struct Pod {
    pub process: Process,
    pub airs: Emulator,
    pub grpc: Port,
    admin: Port,
    _root: TempDir,
}

impl Pod {
    /// With the Secret `airs` that the docs have users create.
    pub async fn start(objects: &[Value]) -> Self {
        Self::start_with(objects, json!({})).await
    }

    /// `cluster` has further Secrets as `{name: {key: value}}`, and volume claims as `{name: folder}`.
    pub async fn start_with(objects: &[Value], mut cluster: Value) -> Self {
        merge(&mut cluster, json!({"airs": {"api-key": airs::KEY}}));
        let spec = &of_kind(objects, "Deployment")["spec"]["template"]["spec"];
        let mut containers = items(&spec["containers"]).chain(items(&spec["initContainers"]));
        let container = containers.find(|container| container["name"] == "airs-extproc").unwrap();
        let root = TempDir::new().unwrap();
        let rooted = |text: &Value| text.as_str().unwrap().replace(MOUNTS, root.path().to_str().unwrap());

        for mount in items(&container["volumeMounts"]) {
            let folder = PathBuf::from(rooted(&mount["mountPath"]));
            assert!(folder.starts_with(root.path()));
            let volume = items(&spec["volumes"]).find(|volume| volume["name"] == mount["name"]).unwrap();
            if let Some(claim) = volume["persistentVolumeClaim"]["claimName"].as_str() {
                let source = Path::new(cluster[claim].as_str().unwrap());
                std::os::unix::fs::symlink(source.join(mount["subPath"].as_str().unwrap()), folder).unwrap();
                continue;
            }
            fs::create_dir(&folder).unwrap();
            for (name, content) in files(volume, objects, &cluster).as_object().unwrap() {
                fs::write(folder.join(name), rooted(content)).unwrap();
            }
        }

        let arguments: Vec<_> = items(&container["args"]).map(rooted).collect();
        let config_file = arguments.last().unwrap();
        let mut config = yaml(&fs::read_to_string(config_file).unwrap());
        let probes = probe_paths(container, config["listen"]["admin"].as_str().unwrap());
        let (airs, grpc, admin) = (Emulator::start(), Port::reserve(), Port::reserve());
        aim_at(&airs, &mut config);
        merge(&mut config, json!({"listen": {"grpc": grpc.address(), "admin": admin.address()}}));
        fs::write(config_file, config.to_string()).unwrap();

        let mut command = binary();
        for variable in items(&container["env"]) {
            let secret = &variable["valueFrom"]["secretKeyRef"];
            let value = &cluster[secret["name"].as_str().unwrap()][secret["key"].as_str().unwrap()];
            command.env(variable["name"].as_str().unwrap(), value.as_str().unwrap());
        }
        let process = Process::spawn(command.args(&arguments));
        let mut pod = Self { process, airs, grpc, admin, _root: root };
        for path in probes {
            pod.wait_for(path).await;
        }
        pod
    }

    pub async fn metrics(&self) -> String {
        Call::new(self.admin.address(), "GET", "/metrics").send().await.assert_ok().text()
    }

    async fn wait_for(&mut self, path: &str) {
        eventually(path, async || {
            self.process.assert_running();
            let page = Call::new(self.admin.address(), "GET", path).try_open().await.ok()?;
            (page.status == 200).then_some(())
        })
        .await;
    }
}

/// Puts the emulator in the place of AIRS, and gives it the config's profiles.
fn aim_at(airs: &Emulator, config: &mut Value) {
    // The default deadlines could pass on a busy machine.
    let patch = json!({"region": null, "endpoint": airs.url(), "timeout": "14s", "connect_timeout": "10s"});
    merge(&mut config["airs"], patch);
    let policies = config["policies"].as_object().unwrap().values();
    for profile in policies.filter_map(|policy| policy["profile"].as_str()) {
        airs.set_profile(profile, airs::Profile::Block);
    }
}

/// The files of a ConfigMap or Secret volume, as `{name: content}`.
fn files(volume: &Value, objects: &[Value], cluster: &Value) -> Value {
    if let Some(name) = volume["configMap"]["name"].as_str() {
        let is_it = |object: &&Value| object["kind"] == "ConfigMap" && object["metadata"]["name"] == name;
        return objects.iter().find(is_it).unwrap()["data"].clone();
    }
    let secret = &cluster[volume["secret"]["secretName"].as_str().unwrap()];
    let Some(picked) = volume["secret"]["items"].as_array() else { return secret.clone() };
    let file = |item: &Value| {
        (item["path"].as_str().unwrap().to_owned(), secret[item["key"].as_str().unwrap()].clone())
    };
    picked.iter().map(file).collect()
}

/// Also checks that the probes would find the admin listener from outside the pod.
fn probe_paths<'a>(container: &'a Value, admin: &str) -> Vec<&'a str> {
    let probes = ["startupProbe", "readinessProbe", "livenessProbe"];
    let requests = probes.into_iter().filter_map(|probe| container[probe].get("httpGet"));
    let path = |request: &'a Value| {
        let port = items(&container["ports"]).find(|port| port["name"] == request["port"]).unwrap();
        assert_eq!(admin, format!("0.0.0.0:{}", port["containerPort"]));
        request["path"].as_str().unwrap()
    };
    requests.map(path).collect()
}
