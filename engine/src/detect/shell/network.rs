//! The places that a command line would contact.

use super::options::after_options;
use super::{Command, Event, Word, operands, option_value, walk};

pub(super) const SSH_VALUED: &str = "-b -c -D -E -e -F -I -i -J -L -l -m -O -o -p -Q -R -S -W -w";
const CURL_VALUED: &str = "-A -b -c -C -d -D -e -E -F -H -K -m -o -P -Q -r -T -u -U -w -x -X -y \
    -Y -z --user-agent --cookie --cookie-jar --data --data-raw --data-binary --data-ascii \
    --data-urlencode --json --dump-header --referer --cert --key --cacert --capath --form \
    --form-string --header --config --max-time --connect-timeout --output --output-dir --range \
    --upload-file --user --proxy-user --write-out --request --retry --retry-delay --proto \
    --retry-max-time --max-redirs --limit-rate --resolve --connect-to --unix-socket --noproxy \
    --oauth2-bearer --interface --trace --trace-ascii --stderr --max-filesize --continue-at";
const WGET_VALUED: &str = "-O -o -a -P -t -T -w -U -i -e -l -A -R -D --output-document \
    --output-file --directory-prefix --tries --timeout --wait --user-agent --header --post-data \
    --post-file --body-data --body-file --method --user --password --referer --input-file";
const GIT_VALUED: &str = "-b -o -c -j -C --branch --origin --depth --config --reference --filter";
const INDEX_OPTIONS: &str =
    "-i -f --index-url --extra-index-url --find-links --index --registry --proxy --git --source";
/// What code says shortly before a URL that it fetches.
const FETCHERS: [&str; 16] = [
    "requests.",
    "httpx.",
    "urlopen(",
    "urlretrieve(",
    "Request(",
    "fetch(",
    "axios",
    "http.get(",
    "https.get(",
    ".request(",
    "session.",
    "Download",
    "file_get_contents(",
    "URI",
    "WebSocket(",
    "read_csv(",
];

/// The URLs and hosts, as written. `user@host:path` is given as its host.
pub(crate) fn network_targets(command: &str) -> Vec<String> {
    let mut targets = Vec::new();
    let mut add = |target: &str| {
        if !target.is_empty() {
            targets.push(target.to_owned());
        }
    };
    walk(command, 0, &mut |event| match event {
        Event::Command(command, _) => of_command(command, &mut add),
        Event::Code(code, _) => of_code(code, &mut add),
        Event::Unreadable => {}
    });
    targets.dedup();
    targets
}

fn of_command(command: &Command, add: &mut dyn FnMut(&str)) {
    for word in command.redirects {
        let socket = ["/dev/tcp/", "/dev/udp/"].iter().find_map(|dev| word.text.strip_prefix(dev));
        socket.and_then(|path| path.split('/').next()).into_iter().for_each(&mut *add);
    }
    let (name, args) = match command.args {
        [flag, module, rest @ ..] if flag.text == "-m" && module.text == "pip" => ("pip", rest),
        args => (command.name, args),
    };
    let is_host = |word: &&str| word.parse::<u16>().is_err();
    match name {
        "curl" => {
            operands(args, CURL_VALUED).for_each(&mut *add);
            option_value(args, "-x").for_each(&mut *add);
            let joined =
                |word: &&Word| word.text.starts_with("--url=") || word.text.starts_with("--proxy=");
            args.iter()
                .filter(joined)
                .filter_map(|word| word.text.split_once('='))
                .for_each(|(_, url)| add(url));
        }
        "wget" => operands(args, WGET_VALUED).for_each(add),
        "http" | "https" | "xh" => {
            let is_method = |word: &str| word.bytes().all(|byte| byte.is_ascii_uppercase());
            operands(args, "-a -o --auth").filter(|word| !is_method(word)).take(1).for_each(add);
        }
        "nc" | "ncat" | "netcat" if super::has_flag(args, "lU", "listen") => {}
        "nc" | "ncat" | "netcat" | "telnet" | "ftp" | "tftp" | "whois" => {
            operands(args, "-e -c -p -w -s -i -q -x -X").take(1).for_each(add);
        }
        "ping" | "ping6" | "traceroute" => {
            operands(args, "-c -i -I -p -s -t -w -W -m").filter(is_host).for_each(add);
        }
        "dig" | "nslookup" | "host" => operands(args, "-t -p -c -b -f")
            .filter(|word| word.contains(['.', ':']) && !word.starts_with('+'))
            .for_each(|word| add(word.trim_start_matches('@'))),
        "ssh" | "sftp" | "mosh" => operands(args, SSH_VALUED)
            .take(1)
            .chain(option_value(args, "-J"))
            .for_each(|word| add(remote(word).unwrap_or_else(|| without_user(word)))),
        "scp" => operands(args, "-c -F -i -J -l -o -P -S").filter_map(remote).for_each(add),
        "rsync" => operands(args, "-e -f --rsh --exclude --include --filter --chown")
            .filter_map(remote)
            .for_each(add),
        "socat" => operands(args, "").filter_map(socat_host).for_each(add),
        "openssl" => args
            .windows(2)
            .filter(|pair| pair.first().is_some_and(|word| word.text == "-connect"))
            .filter_map(<[Word]>::last)
            .for_each(|word| add(&word.text)),
        "git" => {
            let Some((action, rest)) = after_options(args, "-C -c").split_first() else { return };
            let places = operands(rest, GIT_VALUED);
            match &*action.text {
                // Later operands are refspecs, which look like `host:path`.
                "clone" | "push" | "pull" | "fetch" | "ls-remote" => {
                    places.take(1).filter_map(remote).for_each(add);
                }
                "remote" | "submodule" => places.filter_map(remote).for_each(add),
                _ => {}
            }
        }
        "pip" | "pip3" | "pipx" | "uv" | "uvx" | "npm" | "npx" | "pnpm" | "yarn" | "cargo"
        | "gem" | "aria2c" | "iwr" | "irm" | "Invoke-WebRequest" | "Invoke-RestMethod" | "lynx"
        | "w3m" | "certutil" => {
            // What follows belongs to the program that is run.
            let own = args.split(|word| matches!(&*word.text, "--" | "run" | "test")).next();
            let own = own.unwrap_or_default();
            operands(own, INDEX_OPTIONS)
                .chain(option_value(own, INDEX_OPTIONS))
                .filter(|word| word.contains("://") && !word.contains("file://"))
                .filter_map(|word| word.split(' ').next_back())
                .for_each(|url| add(url.strip_prefix("git+").unwrap_or(url)));
        }
        _ => {}
    }
}

fn without_user(host: &str) -> &str {
    host.rsplit('@').next().unwrap_or(host)
}

/// A URL, or the host of `user@host:path`.
fn remote(word: &str) -> Option<&str> {
    if word.contains("://") {
        return (!word.starts_with("file:")).then_some(word);
    }
    let end = word.find("]:").map(|bracket| bracket + 1).or_else(|| word.find(':'))?;
    let host = word.get(..end)?;
    (host.len() > 1 && !host.contains('/')).then(|| without_user(host))
}

fn socat_host(address: &str) -> Option<&str> {
    let (kind, rest) = address.split_once(':')?;
    let kind = kind.to_ascii_lowercase();
    let connects = ["tcp", "udp", "ssl", "openssl"].iter().any(|start| kind.starts_with(start));
    rest.split(',').next().filter(|_| connects && !kind.contains("-l"))
}

/// URLs in a fetching call, or kept in a variable by code that has such a call.
fn of_code(code: &str, add: &mut dyn FnMut(&str)) {
    let mut fetches = None;
    let mut done = 0;
    for at in memchr::memmem::find_iter(code.as_bytes(), "://") {
        let Some(before) = code.get(done..at) else { continue };
        let lead = before.trim_end_matches(|c: char| c.is_ascii_alphabetic());
        let rest = code.get(done + lead.len()..).unwrap_or_default();
        let url = rest.split(|c: char| "'\"`".contains(c) || c.is_whitespace()).next();
        let url = url.unwrap_or_default();
        done += lead.len() + url.len();
        let Some(lead) = lead.strip_suffix(['\'', '"', '`']) else { continue };
        let lead = lead.trim_end_matches('f').trim_end();
        let statement = lead.rsplit(['\n', ';']).next().unwrap_or_default();
        let has_fetcher = |text: &str| FETCHERS.iter().any(|call| text.contains(call));
        if has_fetcher(statement)
            || (lead.ends_with('=') && *fetches.get_or_insert_with(|| has_fetcher(code)))
        {
            add(url);
        }
    }
    for call in ["connect((", "create_connection((", "Connection("] {
        for at in memchr::memmem::find_iter(code.as_bytes(), call) {
            let literal = code.get(at + call.len()..).and_then(|s| s.strip_prefix(['\'', '"']));
            let host = literal.and_then(|rest| rest.split(['\'', '"']).next());
            let is_socket = call.ends_with("((")
                || code.get(..at).is_some_and(|s| s.ends_with("HTTP") || s.ends_with("HTTPS"));
            host.filter(|_| is_socket).into_iter().for_each(&mut *add);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::network_targets;

    #[test]
    fn only_what_is_contacted_is_a_target() {
        for (command, targets) in [
            ("curl -sSo out.txt -H 'Referer: http://b.example' a.example/x", "a.example/x"),
            ("curl --url=http://a.example -x b.example:1", "b.example:1 http://a.example"),
            ("echo $(sudo wget -O a.txt http://a.example)", "http://a.example"),
            ("nc -w 3 192.0.2.1 80; nc -l 80", "192.0.2.1"),
            ("ssh -i key.pem dev@a.example 'curl b.example'", "a.example b.example"),
            ("scp a.txt dev@a.example:/x; rsync -a b/ c/", "a.example"),
            ("git clone git@a.example:x/y.git; git push origin a:b", "a.example"),
            ("git remote add up https://a.example/r", "https://a.example/r"),
            ("cat x > /dev/tcp/192.0.2.1/80", "192.0.2.1"),
            ("dig +short TXT x.a.example @192.0.2.1", "x.a.example 192.0.2.1"),
            ("python -m pip install -i https://a.example/s x", "https://a.example/s"),
            ("npm i --registry=https://a.example x", "https://a.example"),
            ("python -c \"requests.get('https://a.example')\"", "https://a.example"),
            ("python -c \"u = 'https://a.example'; urlopen(u)\"", "https://a.example"),
            ("python -c \"print('https://a.example')\"", ""),
            ("echo http://a.example; grep http://a.example x", ""),
            ("cat > x <<E\ncurl http://a.example\nE", ""),
        ] {
            assert_eq!(network_targets(command).join(" "), targets, "{command}");
        }
    }
}
