//! Envoy's external processing service: one gRPC stream per exchange.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use envoy_types::pb::envoy::service::ext_proc::v3::ProcessingRequest;
use envoy_types::pb::envoy::service::ext_proc::v3::external_processor_server::ExternalProcessor;
use tokio::sync::mpsc;
use tonic::{Request, Response, Status, Streaming};

use super::answers::{self, Answer, Answers};
use super::driver::Driver;
use super::request_flow::RequestFlow;
use super::socket::{Handshake, Socket};
use super::{convert, messages, meter};
use crate::exchange::{Event, HeaderEdits};
use crate::service::Service;

const POLICY_METADATA: &str = "x-airs-policy";

pub struct Processor(pub Arc<Service>);

#[tonic::async_trait]
impl ExternalProcessor for Processor {
    type ProcessStream = Answers;

    async fn process(
        &self,
        request: Request<Streaming<ProcessingRequest>>,
    ) -> Result<Response<Answers>, Status> {
        // A name that is not text is still a name, and must not fall back to the default policy.
        let policy =
            request.metadata().get(POLICY_METADATA).map(|name| name.to_str().unwrap_or("?").to_owned());
        let traceparent = convert::traceparent(&request);
        let (sender, answers) = answers::channel();
        self.0.exchanges.spawn(run(Arc::clone(&self.0), policy, traceparent, request.into_inner(), sender));
        Ok(Response::new(answers))
    }
}

async fn run(
    service: Arc<Service>,
    mut policy: Option<String>,
    traceparent: Option<String>,
    mut incoming: Streaming<ProcessingRequest>,
    answers: mpsc::Sender<Answer>,
) {
    let Ok(Some(message)) = incoming.message().await else { return };
    let (envoy_wiring, version) = (messages::wiring(&message), messages::envoy_minor_version(&message));
    let Some(mut first) = messages::receive(message, &mut policy) else { return };
    let snapshot = service.snapshot.load_full();
    let (mut request, wiring) = RequestFlow::new(envoy_wiring, &service.budget, snapshot.config.limits);
    let mut driver = Driver::new(&service, &snapshot, wiring, &first.event);
    driver.traceparent = traceparent;
    if driver.exchange.is_skipped() {
        request.skip();
    } else if let Some(handshake) = Handshake::take_from(&mut first.event, envoy_wiring, version) {
        driver.exchange.begin_handshake();
        request = RequestFlow::Handshake(Box::new(handshake));
    }
    // Reading one message ahead shows a hangup even while the exchange takes nothing more.
    let mut parked = Some(first);
    let mut unsent = VecDeque::new();
    let (mut is_readable, mut is_bypassed) = (true, false);
    loop {
        let is_idle = unsent.is_empty() && driver.outbox.is_empty();
        if let Some(received) = parked.take_if(|next| is_idle && driver.exchange.accepts(&next.event))
            && let Some(event) = request.receive(received, &mut unsent)
        {
            if let (Some(handshake), Event::ReplyHead(head)) =
                (request.take_accepted_handshake(&event), &event)
            {
                driver.exchange.end_handshake();
                let (edits, traceparent) =
                    (HeaderEdits::against_forgery(&head.headers), driver.traceparent.take());
                // The socket gets a task of its own, so that this one lets go of its snapshot.
                let socket = Socket::new(incoming, answers);
                service.exchanges.spawn(socket.run(Arc::clone(&service), handshake, edits, traceparent));
                return;
            }
            driver.feed(event).await;
        }
        for output in driver.outbox.drain(..) {
            request.answer(output, &mut unsent);
        }
        if !is_readable && parked.is_none() && unsent.is_empty() {
            break;
        }
        tokio::select! {
            biased;
            room = answers.reserve(), if !unsent.is_empty() => {
                let (Ok(room), Some(answer)) = (room, unsent.pop_front()) else { break };
                is_bypassed = matches!(answer, Answer::EndWithOk);
                let Answer::Message(mut response) = answer else { break };
                if driver.exchange.is_answered() && unsent.is_empty() {
                    messages::add_decision(&mut response, driver.exchange.interim_decision(Instant::now()));
                }
                room.send(Answer::Message(response));
            }
            event = driver.next_event() => {
                let is_shutdown = matches!(event, Event::Fault(_));
                driver.feed(event).await;
                if is_shutdown && unsent.is_empty() && driver.outbox.is_empty() {
                    break;
                }
            }
            message = incoming.message(), if is_readable && parked.is_none() => match message {
                Ok(Some(message)) => parked = messages::receive(message, &mut policy),
                Ok(None) => break,
                Err(status) => {
                    let Some(refusal) = meter::refusal(&status) else { break };
                    (parked, is_readable) = (Some(Event::Fault(refusal).into()), false);
                }
            },
            () = answers.closed() => break,
        }
    }
    if is_bypassed || driver.exchange.is_delivered() && unsent.is_empty() && request.has_ended() {
        let _ = answers.send(Answer::EndWithOk).await;
    }
    drop((answers, incoming, request));
    driver.hang_up().await;
}
