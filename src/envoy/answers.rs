//! The stream of answers to Envoy, which fails closed.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use envoy_types::pb::envoy::service::ext_proc::v3::ProcessingResponse;
use futures_util::Stream;
use tokio::sync::mpsc;
use tonic::Status;

/// Envoy takes a stream that closes with OK as leave to forward everything. So this one ends with an error
/// unless it is told otherwise, whatever became of the exchange's task.
pub struct Answers {
    receiver: mpsc::Receiver<Answer>,
    has_ended: bool,
}

pub enum Answer {
    Message(Box<ProcessingResponse>),
    EndWithOk,
    EndWithError,
}

pub fn channel() -> (mpsc::Sender<Answer>, Answers) {
    let (sender, receiver) = mpsc::channel(2);
    (sender, Answers { receiver, has_ended: false })
}

impl Stream for Answers {
    type Item = Result<ProcessingResponse, Status>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        if self.has_ended {
            return Poll::Ready(None);
        }
        let answer = ready!(self.receiver.poll_recv(context));
        self.has_ended = !matches!(answer, Some(Answer::Message(_)));
        Poll::Ready(match answer {
            Some(Answer::Message(message)) => Some(Ok(*message)),
            Some(Answer::EndWithOk) => None,
            Some(Answer::EndWithError) | None => {
                Some(Err(Status::aborted("the exchange ended before its content was judged")))
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use futures_util::StreamExt;

    use super::*;

    #[tokio::test]
    async fn a_panic_ends_the_stream_with_an_error() {
        let (sender, answers) = channel();
        let task = tokio::spawn(async move {
            sender.send(Answer::Message(Box::default())).await.unwrap();
            panic!("a bug");
        });
        let answers: Vec<_> = answers.collect().await;
        assert!(task.await.unwrap_err().is_panic());
        assert!(matches!(&answers[..], [Ok(_), Err(status)] if status.code() == tonic::Code::Aborted));
    }
}
