//! One call starts the emulator, the sample model, the service and Envoy:
//!
//! ```ignore
//! let stack = Stack::builder().policy("{profile: mask-allow}").start().await;
//! stack.model.say(format!("Your card is {PII}"));
//! let answer = stack.ask(Format::Anthropic, "Which card?").send().await;
//! assert!(answer.assert_ok().contains(PII_MASKED));
//! assert_eq!(stack.service.decision(0).await["outcome"], "masked");
//! ```
//!
//! A start costs more than a hundred requests, so loop over cases within one stack where you can.

mod service;
mod yaml;

use serde_json::Value;
use testkit::{Call, Certificates, Emulator, Envoy, Format, Model, Port};

pub use service::{Service, ServiceBuilder, binary};
pub use yaml::{find, merge, yaml};

/// Fields are dropped in this order, clients of each before it.
pub struct Stack {
    pub envoy: Envoy,
    pub service: Service,
    pub airs: Emulator,
    pub model: Model,
    _port: Port,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReplyMode {
    FullDuplex,
    Buffered,
}

impl ReplyMode {
    pub const BOTH: [Self; 2] = [Self::FullDuplex, Self::Buffered];
}

impl Stack {
    /// With the default settings and the emulator's profile `block`.
    pub async fn start() -> Self {
        Self::builder().start().await
    }

    pub fn builder() -> StackBuilder {
        StackBuilder::default()
    }

    /// A request to Envoy.
    pub fn call(&self, method: &str, path: &str) -> Call {
        Call::new(self.envoy.listeners[0], method, path)
    }

    pub fn get(&self, path: &str) -> Call {
        self.call("GET", path)
    }

    pub fn post(&self, path: &str) -> Call {
        self.call("POST", path)
    }

    /// An OpenAI chat request with one user message.
    pub fn chat(&self, prompt: &str) -> Call {
        self.ask(Format::OpenAiChat, prompt)
    }

    pub fn ask(&self, format: Format, prompt: &str) -> Call {
        self.post(&format.path(false)).json(&format.request(prompt, false))
    }

    pub fn ask_stream(&self, format: Format, prompt: &str) -> Call {
        self.post(&format.path(true)).json(&format.request(prompt, true))
    }

    #[track_caller]
    pub fn assert_model_not_reached(&self) {
        let requests = self.model.requests();
        assert!(requests.is_empty(), "the model got {requests:?}");
    }
}

type Edit = Box<dyn FnOnce(&mut Value) + Send>;

#[derive(Default)]
#[must_use]
pub struct StackBuilder {
    service: ServiceBuilder,
    airs: Option<Emulator>,
    model: Option<Model>,
    upstream: Option<String>,
    envoy_flags: Vec<String>,
    envoy_edits: Vec<Edit>,
}

impl StackBuilder {
    /// Merges YAML into the service's config. `null` removes a key.
    pub fn config(self, yaml: &str) -> Self {
        self.service(|service| service.config(yaml))
    }

    /// Merges YAML into the policy `default`.
    pub fn policy(self, yaml: &str) -> Self {
        self.service(|service| service.policy(yaml))
    }

    /// Sets an environment variable of the service.
    pub fn env(self, name: &str, value: &str) -> Self {
        self.service(|service| service.env(name, value))
    }

    /// Any other change to how the service is started.
    pub fn service(mut self, change: impl FnOnce(ServiceBuilder) -> ServiceBuilder) -> Self {
        self.service = change(self.service);
        self
    }

    /// An emulator that the test has set up, with TLS for example.
    pub fn airs(mut self, airs: Emulator) -> Self {
        self.airs = Some(airs);
        self
    }

    /// The model is served over TLS, and Envoy trusts its authority.
    pub fn https_model(mut self, certificates: &Certificates) -> Self {
        self.model = Some(Model::start_tls(certificates));
        self.envoy_flags(&["--upstream-ca", &certificates.ca_file.to_string_lossy()])
    }

    /// Envoy forwards to this URL instead of the sample model.
    pub fn upstream(mut self, url: &str) -> Self {
        self.upstream = Some(url.to_owned());
        self
    }

    pub fn reply_mode(self, mode: ReplyMode) -> Self {
        self.envoy_flags(&[
            "--reply-mode",
            if mode == ReplyMode::Buffered { "buffered" } else { "full-duplex" },
        ])
    }

    pub fn ext_authz(self) -> Self {
        self.envoy_flags(&["--filter", "ext-authz"])
    }

    /// Further flags of `airs-extproc envoy-config`, such as `--upstream-http2`.
    pub fn envoy_flags(mut self, flags: &[&str]) -> Self {
        self.envoy_flags.extend(flags.iter().map(ToString::to_string));
        self
    }

    /// Changes the config that `envoy-config` printed. [`find`] and [`merge`] help.
    pub fn edit_envoy(mut self, edit: impl FnOnce(&mut Value) + Send + 'static) -> Self {
        self.envoy_edits.push(Box::new(edit));
        self
    }

    /// Merges YAML into the first part of Envoy's config that has this key: `processing_mode` for the
    /// filter, `http_filters` for the connection manager, `route` for the route.
    pub fn envoy_beside(self, key: &'static str, patch: &str) -> Self {
        let patch = yaml(patch);
        self.edit_envoy(move |config| merge(find(config, key), patch))
    }

    pub async fn start(self) -> Stack {
        let airs = self.airs.unwrap_or_else(Emulator::start);
        let model = self.model.unwrap_or_else(Model::start);
        let service = self.service.start(&airs).await;
        let port = Port::reserve();

        let mut command = binary();
        command.args(["envoy-config", "--upstream", &self.upstream.unwrap_or_else(|| model.url())]);
        command.args(["--listen", &port.address().to_string()]);
        if !self.envoy_flags.iter().any(|flag| flag == "--processor") {
            command.args(["--processor", &service.grpc]);
        }
        let output = command.args(&self.envoy_flags).output().expect("the binary runs");
        assert!(output.status.success(), "envoy-config: {}", String::from_utf8_lossy(&output.stderr));
        let mut config = String::from_utf8(output.stdout).expect("the config is text");
        if !self.envoy_edits.is_empty() {
            let mut parsed = yaml(&config);
            self.envoy_edits.into_iter().for_each(|edit| edit(&mut parsed));
            config = format!("{parsed:#}");
        }
        Stack { envoy: Envoy::start(&config).await, service, airs, model, _port: port }
    }
}
