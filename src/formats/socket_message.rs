//! Where a WebSocket message stands in its conversation.
//!
//! This only decides which messages are judged together. Each of them is judged, whatever it claims to be.

/// What is known of a client's message before it is read for its text.
#[derive(Default)]
pub struct ClientMessage {
    /// Each lane has at most one turn that is being answered.
    pub lane: String,
    /// Whether the model's next answer in its lane belongs to it.
    pub asks: bool,
    /// The id by which an error names this message.
    pub event_id: String,
    /// Whether it sets up a session whose spoken answers come with no transcript.
    pub declines_transcripts: bool,
}

/// What is known of a server's message before it is read for its text.
#[derive(Default)]
pub struct ServerMessage {
    pub lane: String,
    pub place: Place,
    /// Which answer it is a part of, in an API that can send several at once in one lane.
    pub answer_id: String,
    pub speech: Speech,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Place {
    /// It is no part of an answer.
    #[default]
    Alone,
    /// It is no part of an answer either, and is of no use if it waits behind one.
    Urgent,
    Begins,
    Continues,
    Ends,
    /// It tells of an answer without naming it, so it goes with the running one, if there is one.
    Repeats,
    /// It says that a client's message was wrong, and does not end a running answer.
    Rejects,
    /// It answers a message that this service sent, so it is not for the client.
    AnswersGuard,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Speech {
    #[default]
    None,
    Audio,
    /// Words of the spoken answer, or the sign that no more will come.
    Transcript,
}

/// How a refusal is told on a socket.
#[derive(Default)]
pub struct SocketError {
    pub to_client: Vec<serde_json::Value>,
    pub to_server: Vec<serde_json::Value>,
    /// The API has no error after which its socket can go on.
    pub closes: bool,
}

/// The turn that a refusal is about.
#[derive(Default)]
pub struct RefusedTurn {
    pub lane: String,
    /// The id of the client's message, if that was refused.
    pub event_id: String,
    /// The answers that had begun.
    pub answer_ids: Vec<String>,
    /// Those of them that the server is still sending.
    pub running_ids: Vec<String>,
}
