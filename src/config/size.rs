//! A size in a settings file.

use crate::output::units::parse_size;

/// Written as a number of bytes, or as a string such as "64KiB".
#[derive(Clone, Copy, serde::Serialize, serde::Deserialize)]
#[serde(try_from = "toml::Value")]
pub(crate) struct Size(pub(crate) u64);

impl TryFrom<toml::Value> for Size {
    type Error = String;

    fn try_from(value: toml::Value) -> Result<Self, String> {
        parse_size(&value.as_str().map_or_else(|| value.to_string(), String::from)).map(Self)
    }
}
