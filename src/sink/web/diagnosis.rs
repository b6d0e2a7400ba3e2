//! What kind of failure an answer reports, and the advice that goes with the failure.

use crate::sink::Fault;

/// What a failed answer means.
pub(in crate::sink) struct Diagnosis {
    pub fault: Fault,
    /// The cause and its fix in our own words. It is shown after the service's answer, and is not masked.
    pub advice: Option<String>,
}

impl Diagnosis {
    pub fn new(fault: Fault, advice: impl Into<String>) -> Self {
        Self { fault, advice: Some(advice.into()) }
    }

    /// The sink is set up wrongly, so it keeps its events until someone follows the advice.
    pub fn misconfigured(advice: impl Into<String>) -> Self {
        Self::new(Fault::Misconfigured, advice)
    }
}

impl From<Fault> for Diagnosis {
    fn from(fault: Fault) -> Self {
        Self { fault, advice: None }
    }
}
