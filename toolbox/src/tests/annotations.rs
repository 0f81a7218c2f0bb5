use super::Site;

#[tokio::test]
async fn every_tool_says_whether_it_may_be_repeated() {
    let site = Site::new();
    let (mut reading, mut repeatable, mut once) = (vec![], vec![], vec![]);
    for server in ["files", "git", "tests"] {
        for tool in site.serve(&[server]).await.0.list_all_tools().await.unwrap() {
            let hints = tool.annotations.unwrap();
            match (hints.read_only_hint.unwrap(), hints.idempotent_hint.unwrap()) {
                (true, true) => reading.push(tool.name),
                (false, true) => repeatable.push(tool.name),
                (_, false) => once.push(tool.name),
            }
        }
    }
    assert_eq!(reading.join(" "), "list_files read_file search_code git_diff git_log git_status");
    assert_eq!(
        repeatable.join(" "),
        "write_file git_add check_lint check_types run_cargo_test run_jest run_pytest"
    );
    assert_eq!(once.join(" "), "git_branch git_checkout git_clone git_commit git_push");
}
