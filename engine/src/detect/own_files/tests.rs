use super::{Context, Guard};

fn guard(cwd: Option<&str>) -> Guard {
    Guard::new(
        &["/home/dev/state".into(), "/home/dev/app/policy.yaml".into()],
        Some("/home/dev"),
        cwd,
    )
}

#[test]
fn commands_that_reach_own_files_touch() {
    for command in [
        "cat policy.yaml",
        "echo x >> ./pol'icy'.yaml",
        "cat ~/state/key",
        "ls \"$HOME\"/state",
        "rm $FERRULE_HOME/x",
        "cat ../state/key",
        "cd .. && cd state",
        "cd src; vi ../policy.yaml",
        "cat pol*",
        "cat ~/st?te/key",
        "cat ~/*/key",
        "rm *.yaml",
        "rm {a,policy}.yaml",
        "sed -i s/a/b/ *.yaml",
        "ls ~/.local/share/ferrule",
        "rm -rf ../app",
        "mv ~/app /tmp/x",
        "cp /tmp/policy.yaml .",
        "dd of=policy.yaml",
        "find . -name '*.yaml' -delete",
        "sh -c 'cat policy.yaml'",
        "python -c \"open('policy.yaml','w')\"",
        "ferrule approval approve 1",
        "env A=1 /usr/bin/ferrule tool accept x",
        "ferrule proxy --policy other.yaml -- server",
    ] {
        assert!(guard(Some("/home/dev/app")).touches(command, Context::Shell), "{command}");
    }
}

#[test]
fn ordinary_work_beside_the_policy_does_not() {
    for command in [
        "ls",
        "ls -la . .. ~ *",
        "grep -r x .",
        "git status",
        "cat */setup.py",
        "find . -not -path '*/.*'",
        "git add .",
        "grep x *.yaml",
        "grep -r policy.yaml src",
        "echo policy.yaml",
        "rm -rf build *.pyc",
        "mv /tmp/a .",
        "cat docs/policy.yaml",
        "cd docs && cat policy.yaml",
        "find . -name '*.pyc' -delete",
        "cat ~/statement",
        "git commit -m 'ferrule approval list'",
        "ferrule --version",
    ] {
        assert!(!guard(Some("/home/dev/app")).touches(command, Context::Shell), "{command}");
    }
}

#[test]
fn paths_touch_only_when_they_name_own_files() {
    for cwd in [Some("/home/dev/app"), None] {
        for path in ["policy.yaml", "~/state/a", "/home/dev/app/x/../POLICY.yaml"] {
            assert!(guard(cwd).touches(path, Context::Path), "{path}");
        }
        for path in [".", "/home/dev", "docs/policy.yaml", ""] {
            assert!(!guard(cwd).touches(path, Context::Path), "{path}");
        }
    }
}

#[test]
fn source_touches_only_by_running_own_commands() {
    let touches = |text| guard(None).touches(text, Context::Source);
    assert!(touches("subprocess.run(['ferrule', 'approval', 'approve', id])"));
    assert!(touches("#!/bin/sh\nferrule tool accept x"));
    assert!(!touches("Run `ferrule approval list` to see ~/state."));
    assert!(!touches("```\nferrule approval list\n```"));
}
