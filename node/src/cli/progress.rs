//! Progress bars, which show only on a terminal.

use std::convert::Infallible;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

pub fn bar(what: &'static str, total: u64) -> ProgressBar {
    let bar = styled(what, "{msg} {wide_bar} {human_pos}/{human_len}");
    bar.set_length(total);
    bar
}

/// It fills once it is given a length.
pub fn bytes(what: &'static str) -> ProgressBar {
    styled(what, "{msg} {wide_bar} {bytes}")
}

/// For work whose total nobody knows.
pub fn counter(what: &'static str) -> ProgressBar {
    styled(what, "{spinner} {msg} {human_pos} ({elapsed})")
}

fn styled(what: &'static str, template: &str) -> ProgressBar {
    ProgressBar::no_length()
        .with_style(ProgressStyle::with_template(template).expect("the template is valid"))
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
