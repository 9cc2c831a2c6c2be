//! Says which word a misspelt one was probably meant to be.

/// A clause to end a message with. Empty where nothing is near.
pub(crate) fn hint<'a>(typed: &str, right: impl IntoIterator<Item = &'a str>) -> String {
    let lower = typed.to_lowercase();
    let nearest = right.into_iter().map(|word| (strsim::damerau_levenshtein(&lower, word), word)).min();
    let near_enough = nearest.filter(|(edits, word)| *edits <= word.len().div_ceil(2));
    near_enough.map_or(String::new(), |(_, word)| format!("; did you mean `{word}`?"))
}

/// Shortens serde's "unknown field `x`, expected one of `a`, `b`" to the nearest of them.
pub(crate) fn improved(message: &str) -> String {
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
