//! Runs the simulation for longer than the tests do, or replays one seed.

use std::ops::Range;
use std::process::{Command, ExitCode, Stdio};
use std::time::{Instant, SystemTime, UNIX_EPOCH};

use cacheway_simulation::{Campaign, Detail, Finding, Kind, Totals, run};
use clap::Parser;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// How many seeds one process runs. A proxy that is killed with requests in flight never frees its
/// memory, as a real one needn't.
const BATCH: u64 = 20;

/// How many seeds pass between two lines of progress.
const PROGRESS_EVERY: u64 = 1000;

/// Runs Cacheway under random routes, workloads and faults, and checks what its clients see
#[derive(Parser)]
struct Options {
    /// How many commands the clients send in all, such as 500k or 100M
    #[arg(default_value = "10M", value_parser = amount)]
    operations: u64,
    /// The first seed [default: one from the clock]
    #[arg(long, value_name = "SEED")]
    from: Option<u64>,
    /// Stop when this many seeds have failed
    #[arg(long, value_name = "COUNT", default_value = "1")]
    failures: usize,
    /// Replay this seed, and tell what went wrong in it
    #[arg(long, conflicts_with_all = ["operations", "from", "failures"])]
    seed: Option<u64>,
    /// Tell all that happened to the key
    #[arg(long, requires = "seed")]
    full: bool,
    /// Also tell the first old read that each documented limit excuses
    #[arg(long, requires = "seed")]
    excused: bool,
    /// Run the seeds from the first up to the second, and print their totals as JSON
    #[arg(long, hide = true, num_args = 2)]
    batch: Vec<u64>,
}

fn amount(text: &str) -> Result<u64, std::num::ParseIntError> {
    text.replace('k', "000").replace('M', "000000").parse()
}

fn main() -> ExitCode {
    let options = Options::parse();
    if let [start, end] = options.batch[..] {
        let printed = serde_json::to_writer(std::io::stdout(), &Totals::of(start..end));
        return if printed.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE };
    }
    let has_passed = match options.seed {
        Some(seed) => replay(seed, &options),
        None => search(&options),
    };
    if has_passed { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn replay(seed: u64, options: &Options) -> bool {
    let report = run(seed, if options.full { Detail::Full } else { Detail::Short });
    if options.excused {
        for (limit, story) in &report.excused {
            println!("Excused by \"{limit}\": {story}");
        }
    }
    match &report.failure {
        Some((_, story)) => println!("Seed {seed} fails with {story}"),
        None => println!("Seed {seed} passes."),
    }
    println!("{} operations, with the digest {:016x}", report.operations, report.digest);
    report.failure.is_none()
}

fn search(options: &Options) -> bool {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    let from = options.from.unwrap_or(now.as_millis() as u64);
    println!("Starting at seed {from}");
    let started = Instant::now();
    let summary = |totals: &Totals| {
        let Totals { seeds, operations, .. } = totals;
        let seconds = started.elapsed().as_secs_f64();
        let rate = *operations as f64 / seconds;
        let failed = totals.failures.len();
        format!(
            "{operations} operations in {seeds} seeds and {seconds:.1} s, {rate:.0} a second; {failed} failed"
        )
    };
    let campaign = Campaign {
        seeds: from..u64::MAX,
        batch: BATCH,
        operations: options.operations,
        failures: options.failures,
    };
    let totals = campaign.run(run_in_child, |totals| {
        if totals.seeds.is_multiple_of(PROGRESS_EVERY) {
            eprintln!("{}", summary(totals));
        }
    });
    let summary = summary(&totals);
    print!("\n{}", totals.counts);
    println!("{}", totals.recoveries);
    for (limit, seed) in &totals.excused {
        println!("Seed {seed} meets the documented limit \"{limit}\"");
    }
    for (seed, finding) in &totals.failures {
        println!("Seed {seed} fails with {:?}: {}", finding.kind, finding.text);
    }
    if let Some(&seed) = totals.failures.keys().next() {
        println!();
        replay(seed, options);
    }
    println!("{summary}");
    totals.failures.is_empty()
}

fn run_in_child(seeds: Range<u64>) -> Totals {
    let output = std::env::current_exe().and_then(|program| {
        let arguments = ["--batch".into(), seeds.start.to_string(), seeds.end.to_string()];
        Command::new(program).args(arguments).stderr(Stdio::inherit()).output()
    });
    let output = output.expect("this program can start itself");
    serde_json::from_slice(&output.stdout).unwrap_or_else(|_| {
        let text = format!("the process for the seeds {seeds:?} ended with {}", output.status);
        let finding =
            Finding { kind: Kind::Panic, text, at: Default::default(), witnesses: Vec::new() };
        Totals { failures: [(seeds.start, finding)].into(), ..Totals::default() }
    })
}
