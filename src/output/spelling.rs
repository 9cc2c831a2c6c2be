//! Suggests the word that the user probably meant.

/// A "did you mean" clause to append to a message. It is empty if no candidate is close to `typed`.
pub(crate) fn hint<'a>(typed: &str, candidates: impl IntoIterator<Item = &'a str>) -> String {
    let lower = typed.to_lowercase();
    let nearest = candidates.into_iter().map(|word| (strsim::damerau_levenshtein(&lower, word), word)).min();
    let near_enough = nearest.filter(|(edits, word)| *edits <= word.len().div_ceil(2));
    near_enough.map_or(String::new(), |(_, word)| format!("; did you mean `{word}`?"))
}

/// Replaces the list in serde's "unknown field `x`, expected one of `a`, `b`" with a hint, if there is one.
pub(crate) fn with_hint(message: &str) -> String {
    let Some((unknown, expected)) =
        message.rsplit_once("`, expected ").filter(|_| message.starts_with("unknown "))
    else {
        return message.into();
    };
    let typed = unknown.split_once('`').map_or("", |(_, typed)| typed);
    match hint(typed, expected.split('`').skip(1).step_by(2)) {
        hint if hint.is_empty() => message.into(),
        hint => format!("{}`{hint}", unknown.replacen("field", "key", 1)),
    }
}
