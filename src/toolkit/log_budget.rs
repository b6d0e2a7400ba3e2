//! A rate limit for log lines, so that a flood of similar ones cannot fill the log.

use std::time::Duration;

use crate::support::time::Time;

const LINES: u32 = 60;
const WINDOW: Duration = Duration::from_mins(1);

/// Allows [`LINES`] log lines a minute, and then logs how many it left out.
pub(crate) struct LogBudget {
    what: &'static str,
    began: Time,
    asked: u64,
}

impl LogBudget {
    pub fn new(what: &'static str) -> Self {
        Self { what, began: Time::default(), asked: 0 }
    }

    pub fn allows(&mut self, now: Time) -> bool {
        if !(self.began..self.began + WINDOW).contains(&now) {
            if let Some(left_out @ 1..) = self.asked.checked_sub(LINES.into()) {
                tracing::warn!("{left_out} more {} were not logged", self.what);
            }
            (self.began, self.asked) = (now, 0);
        }
        self.asked += 1;
        if self.asked == u64::from(LINES) + 1 {
            tracing::warn!("too many {} to log each; the rest of this minute's are only counted", self.what);
        }
        self.asked <= LINES.into()
    }
}
