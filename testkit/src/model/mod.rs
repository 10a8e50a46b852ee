//! A sample model server. It answers each API in that API's shape, or follows a script.

mod received;
mod reply;

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use axum::body::Body;
use http::{Request, Response};
use hyper::body::Incoming;
use serde_json::json;

pub use received::Received;
pub use reply::{Gate, Reply};

use crate::server::{ANY_PORT, Handler, Server};
use crate::{Certificates, Format, formats};

pub struct Model {
    server: Server,
    shared: Arc<Shared>,
}

struct Shared {
    settings: Mutex<Arc<Settings>>,
    requests: Mutex<Vec<Received>>,
}

type Script = Arc<dyn Fn(&Received) -> Reply + Send + Sync>;

#[derive(Clone)]
struct Settings {
    text: String,
    /// Other texts, each for the requests that contain its keyword.
    answers: Vec<(String, String)>,
    delta_characters: usize,
    pace: Duration,
    script: Option<Script>,
    recording: bool,
}

impl Model {
    /// What a new model says.
    pub const TEXT: &str = "The tide is highest at noon.";

    pub fn start() -> Self {
        Self::listen(ANY_PORT, None).expect("a free port")
    }

    pub fn start_tls(certificates: &Certificates) -> Self {
        Self::listen(ANY_PORT, Some(certificates)).expect("a free port")
    }

    pub fn listen(address: SocketAddr, tls: Option<&Certificates>) -> io::Result<Self> {
        let settings = Settings {
            text: Self::TEXT.to_owned(),
            answers: Vec::new(),
            delta_characters: 8,
            pace: Duration::ZERO,
            script: None,
            recording: true,
        };
        let shared =
            Arc::new(Shared { settings: Mutex::new(Arc::new(settings)), requests: Mutex::default() });
        Ok(Self { server: Server::start(address, tls, Arc::clone(&shared))?, shared })
    }

    pub fn url(&self) -> String {
        self.server.url()
    }

    pub fn address(&self) -> SocketAddr {
        self.server.address
    }

    /// Answers with this text from now on, in the format that each request asks for. Ends a script.
    pub fn say(&self, text: impl Into<String>) {
        self.change(|settings| (settings.text, settings.script) = (text.into(), None));
    }

    /// Answers requests whose body contains `keyword` with this text instead. The first match wins.
    pub fn say_when(&self, keyword: &str, text: impl Into<String>) {
        self.change(|settings| settings.answers.push((keyword.to_owned(), text.into())));
    }

    /// Streams this many characters in each delta, with this pause between events.
    pub fn set_pace(&self, delta_characters: usize, pace: Duration) {
        self.change(|settings| (settings.delta_characters, settings.pace) = (delta_characters, pace));
    }

    /// Answers every request from now on with exactly this.
    pub fn script(&self, reply: Reply) {
        self.script_with(move |_| reply.clone());
    }

    pub fn script_with(&self, script: impl Fn(&Received) -> Reply + Send + Sync + 'static) {
        self.change(|settings| settings.script = Some(Arc::new(script)));
    }

    /// Benchmarks turn the record of requests off.
    pub fn set_recording(&self, recording: bool) {
        self.change(|settings| settings.recording = recording);
    }

    /// Every request so far. One that broke off is listed too, with the bytes that did arrive.
    pub fn requests(&self) -> Vec<Received> {
        lock(&self.shared.requests).clone()
    }

    /// Returns the requests so far and forgets them.
    pub fn take_requests(&self) -> Vec<Received> {
        std::mem::take(&mut lock(&self.shared.requests))
    }

    #[track_caller]
    pub fn last_request(&self) -> Received {
        lock(&self.shared.requests).last().cloned().expect("no request reached the model")
    }

    fn change(&self, change: impl FnOnce(&mut Settings)) {
        change(Arc::make_mut(&mut lock(&self.shared.settings)));
    }
}

impl Handler for Shared {
    async fn handle(self: Arc<Self>, request: Request<Incoming>) -> io::Result<Response<Body>> {
        let request = Received::read(request).await;
        let settings = Arc::clone(&lock(&self.settings));
        if settings.recording {
            lock(&self.requests).push(request.clone());
        }
        let reply =
            settings.script.as_ref().map_or_else(|| settings.answer(&request), |script| script(&request));
        Ok(reply.send(request.cancelled).await)
    }
}

impl Settings {
    fn answer(&self, request: &Received) -> Reply {
        let body = request.text();
        let json = serde_json::from_str(&body).unwrap_or_default();
        if let Some(reply) = formats::reply_without_text(&request.path, &json) {
            return Reply::json(&reply);
        }
        let Some((format, streamed)) = Format::of_request(&request.path, &json) else {
            return Reply::json(&json!({"error": {"message": "The sample model has no such path."}}))
                .status(404);
        };
        let answer = self.answers.iter().find(|(keyword, _)| body.contains(keyword.as_str()));
        let text = answer.map_or(&self.text, |(_, text)| text);
        if streamed {
            Reply::stream(format, &formats::deltas(text, self.delta_characters)).paced(self.pace)
        } else {
            Reply::json(&format.reply(text))
        }
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
