//! The variants that came after level 1.

/// Any other variant of an enum that level 1 sends or stores must have a pinned sample. One that is listed
/// here and can be sent needs a sample for `Pins::later_frame` instead.
pub(crate) const LATER_VARIANTS: &[&str] = &[
    "Answer::CalledBack",
    "Answer::Paths",
    "Answer::ReachedLeader",
    "Answer::Rejoin",
    "Answer::TooOld",
    "Answer::Upgraded",
    "Answer::Versions",
    "Answer::Witnessed",
    "Call::CallBack",
    "Call::ChangeAcceptingLoss",
    "Call::Paths",
    "Call::ReachLeader",
    "Call::Rejoin",
    "Call::RelaySession",
    "Call::RelayedSession",
    "Call::SessionOf",
    "Call::SetLevels",
    "Call::Upgrade",
    "Call::Versions",
    "Call::Witness",
    "Command::RaiseLevel",
    "Event::Copied",
    "Request::QueryAndFetch",
    "ToClient::Levels",
    "ToClient::Moved",
    "ToClient::Unlinked",
    "ToLeader::Continue",
    "ToLeader::Unreachable",
];
