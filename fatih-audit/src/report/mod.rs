//! The results as text, as a web page and as router configuration.

pub(crate) mod frr;
pub(crate) mod html;
mod map;
pub(crate) mod text;
mod timeline;

/// Text that is safe inside an element or a quoted attribute.
fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}
