//! One thread for each subject: its first event is a message, later ones reply to it, and a change of state edits it.
//!
//! One delivery can take two requests. The edit goes first, because it is safe to repeat: if the call times out
//! during the edit, nothing has been posted yet. Each finished step is noted in the [`Thread`], so a retry skips it.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::state::SubjectState;
use crate::{
    event::Event,
    sink::{
        Delivery, Fault, Purpose, SinkError,
        card::{Card, Layout},
        web::{Answer, Call, Request, Service},
    },
    subject::Standing,
    support::time::Time,
};

/// A subject's messages in a chat. It is stored as JSON with the sink's progress, and holds no text from an event.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Thread {
    /// The event that the first message shows.
    pub first_event: Uuid,
    /// When something was last posted in it.
    pub posted_at: Time,
    /// Where the sink was set to post when the thread began.
    destination: Destination,
    first_message: MessageId,
    state: SubjectState,
    /// The [`Delivery::key`] of the latest post.
    last_post: String,
    /// Whether the first message does not show `state` yet.
    needs_edit: bool,
    /// Whether the next reply must also be shown in the channel.
    needs_broadcast: bool,
}

impl Thread {
    /// Whether the first message would show another state after this event.
    pub fn is_changed_by(&self, event: &Event, standing: Standing) -> bool {
        self.state.after(event, standing).is_some()
    }
}

/// A hash of the settings that say where a sink posts. Those may be secret, so they are not stored themselves.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Destination(String);

impl Destination {
    fn new(settings: &[&str]) -> Self {
        Self(format!("{:.16}", blake3::hash(settings.join("\n").as_bytes()).to_hex().as_str()))
    }
}

/// The service's ids for a message and for its channel.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct MessageId {
    pub channel: String,
    pub message: String,
}

impl MessageId {
    /// Ids go into URLs and into the store, so only short and plain ones are accepted.
    pub fn new(channel: &str, message: &str) -> Option<Self> {
        let is_plain =
            |id: &str| id.len() <= 64 && id.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '.' | '-' | '_'));
        (is_plain(channel) && is_plain(message) && !message.is_empty())
            .then(|| Self { channel: channel.to_owned(), message: message.to_owned() })
    }
}

/// A chat service that can keep threads. [`Service::request`] posts a first message.
pub(super) trait Threaded: Service {
    /// Where the sink posts, beyond what its URL says. If either changes, the threads from before are left behind.
    fn place(&self) -> &str;

    fn layout(&self) -> &Layout;

    /// The id of the message that a successful post made.
    fn posted(&self, answer: &Answer) -> Option<MessageId>;

    /// Posts a later event of a subject. With `broadcast`, it should be seen outside the thread too.
    fn reply(&self, first: &MessageId, card: &Card, broadcast: bool) -> Request;

    /// Replaces the content of the first message, or is `None` if the sink is set not to.
    fn edit(&self, first: &MessageId, card: &Card) -> Option<Request>;

    /// Whether the answer to an edit says that the message is deleted, or can no longer be edited.
    fn is_uneditable(&self, answer: &Answer) -> bool;

    /// Whether the answer says that the thread or its channel takes no more posts.
    fn is_closed(&self, answer: &Answer) -> bool;
}

/// Delivers one event or digest, and puts the subject's thread in the call's report.
pub(super) async fn deliver(
    service: &impl Threaded,
    call: &mut Call<'_>,
    delivery: &Delivery,
) -> Result<(), SinkError> {
    let destination = Destination::new(&[call.url().as_str(), service.place()]);
    let Some(mut thread) = delivery.thread.clone().filter(|thread| thread.destination == destination) else {
        return match delivery.purpose {
            Purpose::UpdateOnly => Ok(()),
            _ => begin(service, call, delivery, destination).await,
        };
    };
    if let Some(next) = thread.state.after(delivery.event(), delivery.standing()) {
        thread.needs_broadcast = !next.is_over() && (thread.needs_broadcast || next.is_worse_than(thread.state));
        thread.needs_edit = true;
        thread.state = next;
    }
    let edited = edit(service, call, delivery, &mut thread).await;
    call.report.thread = Some(thread.clone());

    // A failed edit does not hold up the reply, unless the service has asked us to wait.
    let must_wait = edited.as_ref().is_err_and(|error| error.retry_after.is_some());
    if must_wait || matches!(delivery.purpose, Purpose::UpdateOnly) || thread.last_post == delivery.key() {
        return edited;
    }
    // Within a thread, Slack's `here` and `channel` would call nobody.
    let broadcast = thread.needs_broadcast || delivery.mentions;
    let reply = service.reply(&thread.first_message, &Card::of(delivery, service.layout()), broadcast);
    let answer = call.exchange(reply).await?;
    if service.is_closed(&answer) {
        return begin(service, call, delivery, destination).await;
    }
    call.check(&answer)?;
    thread = Thread { posted_at: Time::now(), last_post: delivery.key(), needs_broadcast: false, ..thread };

    // Discord refuses edits in an archived thread, and the reply has just reopened it.
    let edited = if edited.is_ok() { edit(service, call, delivery, &mut thread).await } else { edited };
    call.report.thread = Some(thread);
    edited
}

/// Posts a message in the channel. If it is about a subject, it begins that subject's thread.
async fn begin(
    service: &impl Threaded,
    call: &mut Call<'_>,
    delivery: &Delivery,
    destination: Destination,
) -> Result<(), SinkError> {
    let answer = call.send(service.request(delivery, std::slice::from_ref(delivery))?).await?;
    let event = delivery.event();
    let has_subject = matches!(delivery.purpose, Purpose::Event) && event.subject.is_some();
    if let Some(first_message) = service.posted(&answer).filter(|_| has_subject) {
        call.report.thread = Some(Thread {
            first_event: event.id,
            posted_at: Time::now(),
            destination,
            first_message,
            state: SubjectState::new(event, delivery.standing()),
            last_post: delivery.key(),
            needs_edit: false,
            needs_broadcast: false,
        });
    }
    Ok(())
}

/// Makes the first message show the thread's state, if it does not yet. Only a failure worth retrying is an error.
async fn edit(
    service: &impl Threaded,
    call: &mut Call<'_>,
    delivery: &Delivery,
    thread: &mut Thread,
) -> Result<(), SinkError> {
    if !thread.needs_edit {
        return Ok(());
    }
    let card =
        Card::with_state(delivery, service.layout(), thread.state.kind, thread.state.status, thread.state.severity);
    let Some(request) = service.edit(&thread.first_message, &card) else { return Ok(()) };
    let answer = call.exchange(request).await?;
    match call.check(&answer) {
        Ok(()) => {}
        // The first message cannot show the new state, so the reply shows it in the channel.
        Err(error) if error.fault == Fault::Rejected || service.is_uneditable(&answer) => thread.needs_broadcast = true,
        // The reply will either reopen the thread or begin a new one.
        Err(_) if service.is_closed(&answer) => return Ok(()),
        Err(error) => return Err(error),
    }
    thread.needs_edit = false;
    Ok(())
}
