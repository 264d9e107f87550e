//! One line on standard error for each log event, with the shard and the replica on every one.

use std::fmt;

use serde_json::Value;
use tracing::field::{Field, Visit};
use tracing::{Event, Subscriber};
use tracing_subscriber::EnvFilter;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::{FormatTime, SystemTime};
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::registry::LookupSpan;

use crate::cli::output::{printable, printable_json};

#[derive(clap::Args, Clone)]
pub struct Logging {
    /// How log lines are written
    #[arg(long, env = "XASHARD_LOG_FORMAT", value_enum, default_value_t = Format::Text)]
    log_format: Format,
    /// What is logged: a level, or filters such as `info,xashard::http=debug`
    #[arg(long, env = "XASHARD_LOG", value_name = "FILTER", default_value = "info,lsm_tree=error")]
    log: String,
}

#[derive(clap::ValueEnum, Clone, Copy)]
enum Format {
    Text,
    Json,
}

impl Logging {
    pub fn start(&self, shard: &str, replica: &str) -> anyhow::Result<()> {
        let filter = EnvFilter::try_new(&self.log).map_err(|cause| {
            anyhow::anyhow!("--log is not a level or a list of filters: {cause}")
        })?;
        let lines = Lines { format: self.log_format, shard: shard.into(), replica: replica.into() };
        let subscriber =
            tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr);
        // Its reports of a closed standard error would panic.
        subscriber
            .log_internal_errors(false)
            .event_format(lines)
            .try_init()
            .map_err(anyhow::Error::from_boxed)
    }
}

/// The stock formats could add fixed fields only through a span, which other threads are not in.
struct Lines {
    format: Format,
    shard: String,
    replica: String,
}

impl<S, N> FormatEvent<S, N> for Lines
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        _: &FmtContext<'_, S, N>,
        mut line: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let mut time = String::new();
        SystemTime.format_time(&mut Writer::new(&mut time))?;
        let level = event.metadata().level();
        let mut fields = Fields::default();
        fields.set("shard", self.shard.as_str().into());
        fields.set("replica", self.replica.as_str().into());
        event.record(&mut fields);

        // Either way, users' text is escaped and cannot start a line of its own.
        match self.format {
            Format::Json => {
                let message = printable_json(&Value::from(fields.message).to_string());
                write!(line, r#"{{"time":"{time}","level":"{level}","message":{message}"#)?;
                fields.named.iter().try_for_each(|(name, value)| {
                    write!(line, r#","{name}":{}"#, printable_json(&value.to_string()))
                })?;
                writeln!(line, "}}")
            }
            Format::Text => {
                write!(line, "{time} {level:5} {}", printable(&fields.message))?;
                for (name, value) in &fields.named {
                    match value
                        .as_str()
                        .filter(|text| text.bytes().all(|byte| byte.is_ascii_graphic()))
                    {
                        Some(word) => write!(line, " {name}={word}")?,
                        None => write!(line, " {name}={}", printable_json(&value.to_string()))?,
                    }
                }
                writeln!(line)
            }
        }
    }
}

#[derive(Default)]
struct Fields {
    message: String,
    named: Vec<(&'static str, Value)>,
}

impl Fields {
    fn set(&mut self, name: &'static str, value: Value) {
        match (name, value) {
            ("message", Value::String(message)) => self.message = message,
            // Source positions, from libraries that use the `log` crate.
            _ if name.starts_with("log.") => {}
            (_, value) => {
                self.named.retain(|(known, _)| *known != name);
                self.named.push((name, value));
            }
        }
    }
}

impl Visit for Fields {
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.set(field.name(), format!("{value:?}").into());
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.set(field.name(), value.into());
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.set(field.name(), value.into());
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.set(field.name(), value.into());
    }
}
