//! Sizes as people type and read them. All units are powers of 1024.

const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];

pub(crate) fn parse_size(text: &str) -> Result<u64, String> {
    let text = text.trim();
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let unit = unit.trim().to_ascii_lowercase();
    let is_named = |known: &&str| {
        let letter = known[..1].to_ascii_lowercase();
        unit == letter || unit == known.to_ascii_lowercase() || (known.len() > 1 && unit == letter + "b")
    };
    let power = if unit.is_empty() { Some(0) } else { UNITS.iter().position(is_named) };
    let bytes = number
        .parse::<u64>()
        .ok()
        .zip(power)
        .and_then(|(number, power)| number.checked_mul(1 << (10 * power)));
    bytes.ok_or_else(|| format!("{text:?} is not a size; write it like 65536, 64k or 64KiB"))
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
        for text in ["65536", "64k", "64K", " 64 KiB ", "64kb", "65536B"] {
            assert_eq!(parse_size(text), Ok(65536), "{text}");
        }
        for text in ["", "k", "-1", "1.5M", "64 kilo", "99999999999999999999", "16EiB", "６４k"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
        assert_eq!(
            [0, 1023, 65536, 3 << 29, u64::MAX].map(size),
            ["0 B", "1023 B", "64 KiB", "1.5 GiB", "16 EiB"]
        );
    }
}
