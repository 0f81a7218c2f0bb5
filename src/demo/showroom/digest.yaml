name: digest
description: Posts the weekly digest
policy: notes-team
