//! Which deploy a subject first appeared or came back with.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::Standing;
use crate::{event::Event, support::time::Time};

/// Sentry's issue events name no release. The first alert does, and follows within this time.
const RELEASE_FOLLOWS: Duration = Duration::from_mins(5);

/// The start of an episode, while no event has named its release.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Opening {
    seq: i64,
    at: Time,
}

/// The event that opened an episode, and the id of the deploy that it came with. It replaces an earlier answer.
pub(crate) struct CameWith {
    pub seq: i64,
    pub deploy: Option<Uuid>,
}

/// Follows an event that took its subject from one standing to another.
pub(super) fn follow(
    opening: &mut Option<Opening>,
    seq: i64,
    event: &Event,
    (before, after): (Standing, Standing),
) -> Option<CameWith> {
    let deploy = event.deploy.as_ref().map(|deploy| deploy.id);
    if after.is_open() && after.episode != before.episode {
        *opening = event.release.is_none().then_some(Opening { seq, at: event.received_at });
        return deploy.map(|_| CameWith { seq, deploy });
    }
    let awaited = opening.take()?;
    if !after.is_open() || event.received_at.since(awaited.at) > RELEASE_FOLLOWS {
        return None;
    }
    if event.release.is_none() {
        *opening = Some(awaited);
        return None;
    }
    Some(CameWith { seq: awaited.seq, deploy })
}
