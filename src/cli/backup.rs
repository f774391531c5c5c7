//! `backup` and `export`.

use std::io::{IsTerminal, Write};
use std::path::PathBuf;

use clap::Args;

use super::progress::Progress;
use super::report::{failure, render, so_far};
use super::{Exit, Failure, Target, json, print};
use crate::rdb::{Dialect, Listpacks};
use crate::transfer::backup::{Form, Job, Saved};
use crate::transfer::{Report, file};

#[derive(Args)]
pub struct BackupArgs {
    /// The file, which replaces an earlier one of its kind once it is complete; or - for standard output
    file: PathBuf,
    /// Report in JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

#[derive(Args)]
pub struct ExportArgs {
    /// The server that is to load it [default: redis-7, or redis-7.4 if fields of hashes expire]
    #[arg(long = "for", value_name = "SERVER")]
    dialect: Option<Dialect>,
    /// Needed only for streams with values of a few odd lengths; the export says so
    #[arg(long)]
    listpacks: Option<Listpacks>,
    #[command(flatten)]
    saving: BackupArgs,
}

pub async fn backup(args: BackupArgs) -> Result<(), Failure> {
    save(args, Form::Backup, ["backup", "back up", "backing up", "backed up"]).await
}

pub async fn export(ExportArgs { dialect, listpacks, saving }: ExportArgs) -> Result<(), Failure> {
    save(saving, Form::Dump(dialect, listpacks), ["dump", "export", "exporting", "exported"]).await
}

async fn save(
    args: BackupArgs,
    form: Form,
    [noun, verb, doing, done]: [&'static str; 4],
) -> Result<(), Failure> {
    let to_stdout = file::is_stdout(&args.file);
    if to_stdout && std::io::stdout().is_terminal() {
        let why = format!("a {noun} is not text; name a file, or redirect the output");
        return Err(Failure::usage(why));
    }
    let ((client, view), bar) = (args.target.client_and_view().await?, Progress::new());
    let progress = &|share, report: &Report| bar.show(doing, share, || so_far(report));
    let saved = Job { client: &client, view: &view, path: &args.file, progress }.save(form).await;
    drop(bar);
    let Saved { report, form, .. } =
        saved.map_err(|stop| failure(&format!("{verb} to {}", args.file.display()), None, stop))?;
    let text = match form {
        _ if args.json => json(&report),
        Form::Backup => render(done, &report),
        Form::Dump(dialect, _) => {
            format!("{}it is for {}\n", render(done, &report), dialect.unwrap_or(Dialect::Redis7))
        }
    };
    if to_stdout {
        let _ = std::io::stderr().write_all(text.as_bytes());
    } else {
        print(text)?;
    }
    match report.left_out.is_empty() {
        true => Ok(()),
        false => {
            Err(Failure(Exit::Negative, format!("the {noun} was written, but lacks some keys")))
        }
    }
}
