//! Sizes and times as people type and read them. All units of size are powers of 1024.

use std::time::Duration;

const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];

const TIME_UNITS: [(char, u64); 4] = [('d', 86_400), ('h', 3600), ('m', 60), ('s', 1)];

pub(crate) fn parse_size(text: &str) -> Result<u64, String> {
    let text = text.trim();
    let (number, unit) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let unit = unit.trim().to_ascii_lowercase();
    let is_named = |known: &&str| {
        let letter = known[..1].to_ascii_lowercase();
        unit == letter || unit == known.to_ascii_lowercase() || (known.len() > 1 && unit == letter + "b")
    };
    let power = if unit.is_empty() { Some(0) } else { UNITS.iter().position(is_named) };
    // A part of a byte is dropped. A number without a unit has no fraction, since "65.536" may be meant as 65536.
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let bytes = power
        .filter(|&power| !whole.is_empty() && (power > 0 && !fraction.is_empty() || whole == number))
        .and_then(|power| {
            let scaled = format!("{whole}{fraction}").parse::<u128>().ok()?.checked_mul(1 << (10 * power))?;
            (scaled / 10_u128.checked_pow(fraction.len().try_into().ok()?)?).try_into().ok()
        });
    bytes.ok_or_else(|| format!("{text:?} is not a size; write it like 65536, 64k, 64KiB or 1.5T"))
}

/// A number with one of the units s, m, h and d.
pub(crate) fn parse_duration(text: &str) -> Result<Duration, String> {
    let in_unit = |(unit, seconds): (char, u64)| {
        Some(u64::from(text.trim().strip_suffix(unit)?.trim().parse::<u32>().ok()?) * seconds)
    };
    let seconds = TIME_UNITS.into_iter().find_map(in_unit);
    seconds
        .map(Duration::from_secs)
        .ok_or_else(|| format!("{text:?} is not a time; write it like 90s, 30m, 12h or 2d"))
}

pub(crate) fn duration(span: Duration) -> String {
    let (unit, seconds) = TIME_UNITS
        .into_iter()
        .find(|(_, seconds)| span.as_secs() >= *seconds && span.as_secs().is_multiple_of(*seconds))
        .unwrap_or(('s', 1));
    format!("{}{unit}", span.as_secs() / seconds)
}

pub(crate) fn size(bytes: u64) -> String {
    let power = bytes.max(1).ilog2() / 10;
    let value = bytes as f64 / (1_u64 << (10 * power)) as f64;
    format!("{value:.*} {}", usize::from(value.fract() != 0.0), UNITS[power as usize])
}

pub(crate) fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_size_agree_and_nonsense_is_refused() {
        for text in ["65536", "64k", "64K", " 64 KiB ", "64kb", "65536B", "64.0k", "0.0625M"] {
            assert_eq!(parse_size(text), Ok(65536), "{text}");
        }
        assert_eq!(["1.5T", "3.84TB"].map(parse_size), [Ok(3 << 39), Ok(4_222_124_650_659)]);
        for text in [
            "",
            "k",
            "-1",
            "1.5",
            "65.536",
            "1.M",
            ".M",
            "1.2.3M",
            "1,5M",
            "64 kilo",
            "99999999999999999999",
            "16EiB",
            "６４k",
        ] {
            assert!(parse_size(text).is_err(), "{text}");
        }
        assert_eq!(
            [0, 1023, 65536, 3 << 29, u64::MAX].map(size),
            ["0 B", "1023 B", "64 KiB", "1.5 GiB", "16 EiB"]
        );
    }
}
