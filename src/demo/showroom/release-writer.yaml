name: release-writer
description: Keeps the release notes current
policy: notes-team
