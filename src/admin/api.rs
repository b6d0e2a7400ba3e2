//! The operations under `/api/v1`.

use axum::{
    Json, Router,
    extract::{Path, Query},
    http::{Method, StatusCode},
    routing::get,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use uuid::Uuid;

use super::{
    Admin,
    openapi::{Api, Failure},
};
use crate::{
    config::User,
    ops::{
        Ops, OpsError, Replay, Replayed, Result,
        dead::{DeadPage, Letters},
        events::{EventDetail, EventPage, Selection},
        mutes::NewMute,
        resolve::{Resolve, Resolved},
        status::{SinkStatus, SourceStatus},
        store_status::StoreStatus,
        subject_detail::SubjectDetail,
        subjects::{SubjectPage, SubjectSelection},
        watch::WatchStatus,
    },
    store::log::{
        activity::Bucket,
        rejections::{self, Rejection},
    },
    store::progress::mutes::Mute,
    support::time::parse_moment,
};

/// About how many bars the chart has.
const BUCKETS: u32 = 60;

fn api() -> (Router<Admin>, Value) {
    Api::new()
        .operation(Method::GET, "/events", "listEvents", "Stored events, the newest first", events)
        .operation(
            Method::GET,
            "/events/{id}",
            "getEvent",
            "One event, with its payload and its state at each sink",
            event,
        )
        .operation(
            Method::GET,
            "/subjects",
            "listSubjects",
            "Errors, alerts and incidents, the worst open ones first",
            subjects,
        )
        .operation(Method::GET, "/subjects/{source}/{subject}", "getSubject", "One subject, with its history", subject)
        .operation(
            Method::POST,
            "/subjects/resolve",
            "resolveSubjects",
            "Resolve subjects here, but not at their vendor",
            resolve,
        )
        .operation(Method::GET, "/me", "getUser", "Whose token this is", me)
        .operation(Method::GET, "/activity", "getActivity", "How many events arrived, over time", chart)
        .operation(Method::GET, "/sources", "listSources", "The sources, and what each has received", sources)
        .operation(Method::GET, "/sinks", "listSinks", "The sinks, with their health and backlog", sinks)
        .operation(Method::GET, "/store", "getStore", "The store's size, and this node's spool", store)
        .operation(Method::GET, "/watch", "getWatch", "The open notices, and the heartbeat", watch)
        .operation(Method::GET, "/rejections", "listRejections", "The latest refused requests", rejections)
        .operation(Method::GET, "/mutes", "listMutes", "The mutes that have not ended", mutes)
        .operation(Method::POST, "/mutes", "addMute", "Keep events from chat and pagers for a time", add_mute)
        .operation(Method::DELETE, "/mutes/{id}", "removeMute", "End a mute now", remove_mute)
        .operation(Method::GET, "/dead", "listDeadLetters", "Events that a sink gave up on", dead)
        .operation(Method::POST, "/dead/retry", "retryDeadLetters", "Queue dead letters again", retry)
        .operation(Method::POST, "/dead/discard", "discardDeadLetters", "Let dead letters go", discard)
        .operation(Method::POST, "/replay", "replay", "Queue stored events for a sink again", replay)
        .finish()
}

pub(super) fn router() -> Router<Admin> {
    let (router, document) = api();
    let unknown =
        || async { Failure::new(StatusCode::NOT_FOUND, "there is no such operation; see /api/v1/openapi.json") };
    router.route("/openapi.json", get(Json(document))).fallback(unknown)
}

pub(crate) fn document() -> Value {
    api().1
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct EventsQuery {
    #[serde(flatten)]
    selection: Selection,
    /// The most events on a page: 50 by default, 500 at most.
    limit: Option<usize>,
    /// The `next_cursor` of the page before.
    cursor: Option<String>,
}

async fn events(ops: Ops, Query(query): Query<EventsQuery>) -> Result<EventPage> {
    ops.events(query.selection.filter()?, query.limit, query.cursor.as_deref()).await
}

#[derive(Deserialize, JsonSchema)]
struct EventPath {
    #[schemars(with = "String", extend("format" = "uuid"))]
    id: Uuid,
}

async fn event(ops: Ops, Path(path): Path<EventPath>) -> Result<EventDetail> {
    ops.event(path.id).await
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct SubjectsQuery {
    #[serde(flatten)]
    selection: SubjectSelection,
    /// The most subjects on a page: 50 by default, 500 at most.
    limit: Option<usize>,
    /// The `next_cursor` of the page before.
    cursor: Option<String>,
}

async fn subjects(ops: Ops, Query(query): Query<SubjectsQuery>) -> Result<SubjectPage> {
    ops.subjects(&query.selection, query.limit, query.cursor.as_deref()).await
}

#[derive(Deserialize, JsonSchema)]
struct SubjectPath {
    source: String,
    subject: String,
}

async fn subject(ops: Ops, Path(path): Path<SubjectPath>) -> Result<SubjectDetail> {
    ops.subject(&format!("{}/{}", path.source, path.subject)).await
}

#[derive(Serialize, JsonSchema)]
struct ResolvedSubjects {
    subjects: Vec<Resolved>,
}

async fn resolve(ops: Ops, Json(request): Json<Resolve>) -> Result<ResolvedSubjects> {
    Ok(ResolvedSubjects { subjects: ops.resolve(request).await? })
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct ActivityQuery {
    /// An age such as `1h`, or a time. The default is `24h`.
    since: Option<String>,
}

/// Events over time.
#[derive(Serialize, JsonSchema)]
struct Activity {
    /// The length of each bucket.
    bucket_seconds: u64,
    /// The oldest first.
    buckets: Vec<Bucket>,
}

async fn chart(ops: Ops, Query(query): Query<ActivityQuery>) -> Result<Activity> {
    let since = parse_moment(query.since.as_deref().unwrap_or("24h"))
        .map_err(|cause| OpsError::Invalid(format!("since: {cause}")))?;
    let (width, buckets) = ops.activity(since, BUCKETS).await?;
    Ok(Activity { bucket_seconds: width.as_secs(), buckets })
}

#[derive(Serialize, JsonSchema)]
struct Sources {
    sources: Vec<SourceStatus>,
}

async fn sources(ops: Ops, (): ()) -> Result<Sources> {
    Ok(Sources { sources: ops.sources().await? })
}

#[derive(Serialize, JsonSchema)]
struct Sinks {
    sinks: Vec<SinkStatus>,
}

async fn sinks(ops: Ops, (): ()) -> Result<Sinks> {
    Ok(Sinks { sinks: ops.sinks().await? })
}

async fn me(ops: Ops, (): ()) -> Result<User> {
    Ok(ops.user)
}

async fn store(ops: Ops, (): ()) -> Result<StoreStatus> {
    ops.store_status().await
}

async fn watch(ops: Ops, (): ()) -> Result<WatchStatus> {
    ops.watch_status().await
}

#[derive(Serialize, JsonSchema)]
struct Rejections {
    /// The newest first.
    rejections: Vec<Rejection>,
}

async fn rejections(ops: Ops, (): ()) -> Result<Rejections> {
    Ok(Rejections { rejections: ops.store.read(rejections::latest).await? })
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct DeadQuery {
    /// Only this sink's.
    sink: Option<String>,
    /// The size of a page: 50 by default, 500 at most.
    limit: Option<usize>,
    /// The `next_cursor` of the page before.
    cursor: Option<String>,
}

async fn dead(ops: Ops, Query(query): Query<DeadQuery>) -> Result<DeadPage> {
    ops.dead(query.sink.as_deref(), query.limit, query.cursor.as_deref()).await
}

#[derive(Serialize, JsonSchema)]
struct Mutes {
    /// The oldest first.
    mutes: Vec<Mute>,
}

async fn mutes(ops: Ops, (): ()) -> Result<Mutes> {
    Ok(Mutes { mutes: ops.mutes().await? })
}

async fn add_mute(ops: Ops, Json(new): Json<NewMute>) -> Result<Mute> {
    ops.add_mute(new).await
}

#[derive(Deserialize, JsonSchema)]
struct MutePath {
    id: i64,
}

async fn remove_mute(ops: Ops, Path(path): Path<MutePath>) -> Result<Mute> {
    ops.remove_mute(path.id).await
}

/// The outcome of an action.
#[derive(Serialize, JsonSchema)]
struct Done {
    /// How many deliveries it queued or let go.
    count: u64,
}

async fn retry(ops: Ops, Json(letters): Json<Letters>) -> Result<Done> {
    Ok(Done { count: ops.retry_dead(&letters, &mut drop).await? })
}

async fn discard(ops: Ops, Json(letters): Json<Letters>) -> Result<Done> {
    Ok(Done { count: ops.discard_dead(&letters, &mut drop).await? })
}

/// Which events to send again. `since` is required.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct ReplayRequest {
    /// The sink to send them to. It gets only those that it matches.
    sink: String,
    /// Whether to read the stored bodies anew, which mends the stored events and their subjects too.
    #[serde(default)]
    reparse: bool,
    #[serde(flatten)]
    selection: Selection,
}

async fn replay(ops: Ops, Json(request): Json<ReplayRequest>) -> Result<Replayed> {
    let replay = Replay { sink: request.sink, filter: request.selection.filter()?, reparse: request.reparse };
    ops.replay(replay, &mut drop).await
}
