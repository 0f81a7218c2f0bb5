//! `ferrule install` and `ferrule uninstall`.

use std::{
    env,
    io::Write,
    path::{self, Path, PathBuf},
    process::ExitCode,
    time::Duration,
};

use ferrule_engine::{
    Digest, redact,
    text::{self, visible},
};
use ferrule_proxy::{
    Home,
    authority::{policy_file, sealed::SealedFile},
};
use similar::TextDiff;

use crate::{
    clients::{self, Config, Entry, Places, Settings, Wrapper},
    output,
    remote::Outcome,
};

const OBSERVE: &str = "--observe";
const OBSERVING: &str =
    "Observe mode: Ferrule records every call and BLOCKS NOTHING. When you have worked for a while:
  ferrule policy learn > policy.yaml
  ferrule policy replay --policy policy.yaml
  ferrule install --policy policy.yaml";

#[derive(clap::Args)]
pub(crate) struct Choice {
    #[command(flatten)]
    places: Places,
    /// Do not ask first
    #[arg(long, short)]
    yes: bool,
}

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    choice: Choice,
    /// The policy to enforce [default: what the file's other servers have, or else observe mode]
    #[arg(long, value_name = "FILE", group = "authority")]
    policy: Option<PathBuf>,
    /// Take the policy from this control service
    #[arg(long, value_name = "URL", group = "authority")]
    control: Option<String>,
    /// Go back to recording all and blocking nothing
    #[arg(long, group = "authority")]
    observe: bool,
    /// The agent's sidecar key [default: $FERRULE_API_KEY, saved under FERRULE_HOME]
    #[arg(long, value_name = "FILE", requires = "control")]
    key_file: Option<PathBuf>,
    /// [default: the name that it has, the policy's `name`, or the client's]
    #[arg(long, value_name = "NAME", value_parser = |name: &str| text::is_name(name).then(|| name.to_owned()).ok_or(text::NAME_RULE))]
    agent: Option<String>,
}

/// A file as it was before Ferrule first changed it, after the hash of what Ferrule last wrote.
struct Backup {
    file: SealedFile,
    original: Option<Config>,
    is_only_change: bool,
}

impl Backup {
    fn of(config: &Config) -> Outcome<Self> {
        let file = SealedFile::new(
            &Home::locate()?,
            "installs",
            config.path.canonicalize()?.as_os_str().as_encoded_bytes(),
        );
        let stored = file
            .read()
            .inspect_err(|error| output::note(&error.to_string()))
            .unwrap_or_default()
            .unwrap_or_default();
        let (written, original) = stored.split_first_chunk().unzip();
        let original = original.map(|bytes| Config::of(&config.path, bytes.into())).transpose()?;
        Ok(Self {
            file,
            original,
            is_only_change: written == Some(&Digest::of(&[&config.bytes()]).0),
        })
    }

    /// The same bytes if nothing else has changed, and otherwise the file with its wrappers taken off.
    fn without_ferrule(&self, config: &Config) -> Outcome<Config> {
        if let Some(original) = self.original.as_ref().filter(|_| self.is_only_change) {
            return Ok(original.clone());
        }
        let (mut bare, originals) = (
            config.clone(),
            self.original.as_ref().map(Config::entries).transpose()?.unwrap_or_default(),
        );
        for entry in config.entries()?.iter().filter(|entry| entry.is_guarded()) {
            let edits = clients::unwrap(
                entry,
                originals.iter().find(|original| original.place == entry.place),
                config.client,
            );
            let undone = if edits.is_empty() {
                Err("it was wrapped by hand".into())
            } else {
                bare.edit(entry, &edits)
            };
            undone.unwrap_or_else(|why| {
                output::note(&format!(
                    "{}: `{}` keeps its wrapper: {why}.",
                    config.path.display(),
                    entry.name
                ))
            });
        }
        Ok(bare)
    }
}

pub(crate) fn install(args: &Args) -> Outcome<ExitCode> {
    let (authority, policy_name) = args.authority()?;
    let (mut observes, mut on_http, mut left_out) = (false, Vec::new(), 0);
    let wrap_all = |config: &Config| {
        let (mut wrapped, entries) = (config.clone(), config.entries()?);
        let usual = entries.iter().find_map(Wrapper::of);
        for entry in &entries {
            let settings = args.settings(
                Wrapper::of(entry).as_ref().or(usual.as_ref()),
                &authority,
                policy_name.as_deref(),
                config,
            )?;
            match clients::wrap(entry, &settings)
                .map_err(String::from)
                .and_then(|edits| wrapped.edit(entry, &edits))
            {
                Ok(()) => {
                    observes |= settings.words.iter().any(|word| word == OBSERVE);
                    on_http.extend(needs_sign_in(entry).then(|| entry.name.clone()));
                }
                Err(why) => {
                    left_out += usize::from(!entry.is_guarded());
                    output::note(&format!(
                        "{}: `{}` is left as it is: {why}.",
                        config.path.display(),
                        entry.name
                    ));
                }
            }
        }
        Ok(wrapped)
    };
    let code = change_all(&args.choice, wrap_all, |before, after| {
        args.save_key()?;
        let backup = Backup::of(before)?;
        let original = backup.without_ferrule(before)?;
        backup.file.write(&[&Digest::of(&[&after.bytes()]).0[..], &original.bytes()].concat())?;
        before.replace(after)
    })?;
    if code != ExitCode::FAILURE {
        output::to_stdout(|out| {
            on_http.iter().try_for_each(|name| {
                writeln!(
                    out,
                    "If `{0}` needs you to sign in, run `ferrule login {0}`.",
                    visible(name)
                )
            })?;
            (left_out > 0)
                .then(|| writeln!(out, "Servers that are NOT guarded: {left_out}."))
                .transpose()?;
            Ok(observes.then(|| writeln!(out, "{OBSERVING}")).transpose().map(drop)?)
        })?;
    }
    Ok(code)
}

pub(crate) fn uninstall(choice: &Choice) -> Outcome<ExitCode> {
    change_all(
        choice,
        |config| Backup::of(config)?.without_ferrule(config),
        |before, after| {
            before.replace(after)?;
            Ok(Backup::of(after)?.file.remove().map(drop)?)
        },
    )
}

/// A file that cannot be read does not keep the others from being changed, but is an error.
fn change_all(
    choice: &Choice,
    mut change: impl FnMut(&Config) -> Outcome<Config>,
    write: impl Fn(&Config, &Config) -> Outcome,
) -> Outcome<ExitCode> {
    let (mut changes, mut code) = (Vec::new(), ExitCode::SUCCESS);
    for path in choice.places.paths()? {
        match Config::read(&path).and_then(|before| Ok((change(&before)?, before))) {
            Ok((_, before)) if before.entries()?.is_empty() => say(&format!(
                "{}: it has no servers under `mcpServers`, `servers` or `mcp_servers`.",
                path.display()
            ))?,
            Ok((after, before)) if after.bytes() == before.bytes() => {
                say(&format!("{}: nothing to change.", path.display()))?
            }
            Ok((after, before)) => {
                show_difference(&before, &after)?;
                changes.push((before, after));
            }
            Err(why) => {
                output::note(&format!("ferrule: {why}"));
                code = ExitCode::from(2);
            }
        }
    }
    if !changes.is_empty() && !choice.yes && !output::confirmed("Make these changes?")? {
        output::note("Nothing was changed. With --yes, Ferrule does not ask.");
        return Ok(ExitCode::FAILURE);
    }
    for (before, after) in changes {
        if let Err(why) = write(&before, &after) {
            output::note(&format!("ferrule: {why}"));
            code = ExitCode::from(2);
            continue;
        }
        say(&format!(
            "Changed {}. Restart its client, and check with `ferrule doctor`.",
            before.path.display()
        ))?;
    }
    Ok(code)
}

fn say(line: &str) -> Outcome {
    output::to_stdout(|out| Ok(writeln!(out, "{}", visible(line))?))
}

fn show_difference(before: &Config, after: &Config) -> Outcome {
    let (name, old, new) = (before.path.to_string_lossy(), before.shown()?, after.shown()?);
    let difference = TextDiff::configure().timeout(Duration::from_secs(2)).diff_lines(&old, &new);
    let difference = difference.unified_diff().context_radius(1).header(&name, &name).to_string();
    difference.lines().try_for_each(|line| say(&redact::text(&line.replace('\t', "    "))))
}

fn needs_sign_in(entry: &Entry) -> bool {
    entry.is_on_http()
        && !entry.keys.keys().any(|key| key.ends_with("headers") || key.starts_with("bearer"))
}

fn absolute(path: &Path) -> Outcome<String> {
    Ok(path::absolute(path)?
        .into_os_string()
        .into_string()
        .map_err(|_| format!("{} is not a name that a configuration can hold", path.display()))?)
}

impl Args {
    /// The flags that were chosen, if any, and the policy's own name for its agent.
    fn authority(&self) -> Outcome<(Vec<String>, Option<String>)> {
        Ok(match (&self.policy, &self.control) {
            (Some(path), _) => {
                let name = policy_file::load(path)?.agent_name().to_owned();
                (
                    vec!["--policy".into(), absolute(path)?],
                    Some(name).filter(|name| name != "default"),
                )
            }
            (_, Some(url)) => {
                ferrule_api::Client::new(url, self.key_file.as_deref())?;
                (
                    vec![
                        "--control".into(),
                        url.clone(),
                        "--key-file".into(),
                        absolute(&self.key_path()?)?,
                    ],
                    None,
                )
            }
            _ => (self.observe.then(|| OBSERVE.into()).into_iter().collect(), None),
        })
    }

    /// Unless told otherwise, a wrapper keeps what it has, so that installing again loosens nothing.
    fn settings(
        &self,
        old: Option<&Wrapper>,
        authority: &[String],
        policy_name: Option<&str>,
        config: &Config,
    ) -> Outcome<Settings> {
        let had =
            |flag: &str| old?.settings.value_of(flag).map(|value| [flag.to_owned(), value.into()]);
        let kept: Vec<String> =
            ["--policy", "--control", "--key-file"].into_iter().filter_map(had).flatten().collect();
        let mut words = [authority, &kept]
            .into_iter()
            .find(|words| !words.is_empty())
            .map_or(vec![OBSERVE.into()], <[_]>::to_vec);
        let agent = self
            .agent
            .as_deref()
            .or(policy_name)
            .or(old.and_then(|old| old.settings.value_of("--agent")));
        words.extend(["--agent".into(), agent.unwrap_or(config.client.name()).into()]);
        // Clients hand their servers few variables.
        match ["FERRULE_HOME", "XDG_DATA_HOME"]
            .iter()
            .any(|name| env::var_os(name).is_some_and(|value| !value.is_empty()))
        {
            true => words.extend(["--home".into(), absolute(Home::locate()?.path())?]),
            false => words.extend(had("--home").into_iter().flatten()),
        }
        Ok(Settings { program: absolute(&env::current_exe()?)?, words })
    }

    fn key_path(&self) -> Outcome<PathBuf> {
        let by_key = || {
            Ok(Home::locate()?
                .path()
                .join("keys")
                .join(format!("{:.16}", Digest::of(&[env::var("FERRULE_API_KEY")?.as_bytes()]))))
        };
        self.key_file.clone().map_or_else(by_key, Ok)
    }

    fn save_key(&self) -> Outcome {
        if self.control.is_some() && self.key_file.is_none() {
            Home::locate()?.folder("keys")?;
            writeln!(
                ferrule_api::os::private_file()
                    .create(true)
                    .truncate(true)
                    .open(self.key_path()?)?,
                "{}",
                env::var("FERRULE_API_KEY")?
            )?;
        }
        Ok(())
    }
}
