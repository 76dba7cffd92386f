//! `cacheway import`: its options, and how its findings are shown.

use std::io::Write;
use std::net::IpAddr;
use std::num::{NonZeroU16, NonZeroU32};
use std::path::PathBuf;

use cacheway_routing::config::Problem;
use cacheway_routing::import::{self, Imported, McrouterFlags};
use clap::{Args, Subcommand};

use crate::control::ConfigFile;

#[derive(Subcommand)]
pub enum Command {
    /// From mcrouter's JSON. Pass the flags that mcrouter runs with
    Mcrouter {
        file: PathBuf,
        #[command(flatten)]
        flags: Flags,
    },
    /// From twemproxy's YAML
    Twemproxy { file: PathBuf },
}

/// Names and defaults are mcrouter's.
#[derive(Args)]
pub struct Flags {
    /// The ports to listen on [default: 5000]
    #[arg(short, long, value_delimiter = ',')]
    port: Vec<NonZeroU16>,
    /// The IP addresses to listen on [default: 127.0.0.1]
    #[arg(long, value_delimiter = ',', value_name = "IP")]
    listen_addresses: Vec<IpAddr>,
    /// The alias for keys without a routing prefix
    #[arg(short = 'R', long, default_value = "/././", value_name = "/REGION/CLUSTER/")]
    route_prefix: String,
    /// For pools without a `server_timeout`
    #[arg(short = 't', long, default_value = "1000", value_name = "MILLISECONDS")]
    server_timeout: NonZeroU32,
    /// A server is down after this many failures in a row
    #[arg(long, default_value = "3", value_name = "COUNT")]
    timeouts_until_tko: NonZeroU32,
    /// Keys with an unknown routing prefix take the default route, instead of failing
    #[arg(long)]
    send_invalid_route_to_default: bool,
    /// A read that fails is an error, instead of a miss
    #[arg(long)]
    disable_miss_on_get_errors: bool,
    /// Let `flush_all` reach every server
    #[arg(long)]
    enable_flush_cmd: bool,
    /// Refused unless 0: values that mcrouter has split can't be read
    #[arg(long, default_value_t = 0, value_name = "BYTES")]
    big_value_split_threshold: u64,
}

impl Command {
    /// The config's text. Warnings go to standard error.
    pub fn run(self) -> Result<String, String> {
        match self {
            Command::Twemproxy { file } => convert(file, import::twemproxy),
            Command::Mcrouter { file, flags } => {
                let flags = flags.checked()?;
                convert(file, |bytes| import::mcrouter(bytes, &flags))
            }
        }
    }
}

impl Flags {
    fn checked(self) -> Result<McrouterFlags, String> {
        if self.big_value_split_threshold > 0 {
            return Err("error: Cacheway doesn't split big values, and can't read those that \
                mcrouter has split\n  hint: raise memcached's item size (`-I`), run mcrouter \
                without `--big-value-split-threshold` until the split values have expired, and \
                then import without it"
                .into());
        }
        Ok(McrouterFlags {
            ports: self.port.into_iter().map(NonZeroU16::get).collect(),
            listen_addresses: self.listen_addresses,
            route_prefix: self.route_prefix,
            server_timeout_ms: self.server_timeout.get(),
            timeouts_until_tko: self.timeouts_until_tko.get(),
            send_invalid_route_to_default: self.send_invalid_route_to_default,
            miss_on_get_errors: !self.disable_miss_on_get_errors,
            enable_flush_cmd: self.enable_flush_cmd,
        })
    }
}

/// Unlike `check`, this lists every warning: each is something that wasn't carried over as it was.
fn convert(
    file: PathBuf,
    import: impl FnOnce(&[u8]) -> Result<Imported, Problem>,
) -> Result<String, String> {
    let name = file.display().to_string();
    let Imported { yaml, warnings } =
        import(&ConfigFile::new(file).read()?).map_err(|error| error.render(&name, "error"))?;
    for warning in warnings {
        let _ = writeln!(std::io::stderr(), "{}", warning.render(&name, "warning"));
    }
    Ok(yaml)
}
