//! Progress bars, which show only on a terminal.

use std::convert::Infallible;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

pub fn bar(what: &'static str, total: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {human_pos}/{human_len}")
        .expect("the template is valid");
    ProgressBar::new(total)
        .with_style(style)
        .with_message(what)
        .with_finish(ProgressFinish::AndClear)
}

/// The bar goes away when this future is dropped.
pub async fn count_seconds(total: Duration) -> Infallible {
    let bar = bar("seconds", total.as_secs());
    loop {
        bar.tick();
        tokio::time::sleep(Duration::from_secs(1)).await;
        bar.inc(1);
    }
}
