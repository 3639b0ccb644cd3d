//! The random steps: what a person does to the files, and the commands that they run.

use std::collections::{HashMap, VecDeque};
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::Stdio;

use fastrand::Rng;
use nix::sys::signal::Signal;

use self::Step::*;
use super::oracle::{self, Intent, Request, States, Violation};
use super::repository::{self, Backend, Folder, Folders, Module, Names};
use crate::Repo;
use crate::support::{Group, Run};

const PATHS: [&str; 4] = ["app", "db", "net", "web"];
const PREFIXES: [&str; 5] = ["app", "db", "net", "one", "two"];
const BLOCKS: [&str; 3] = ["a", "b", "c"];
const KEYS: [&str; 2] = ["x", "y"];
const WORKSPACES: [&str; 2] = ["blue", "green"];

#[derive(Clone, Copy)]
enum Step {
    Edit,
    TakeEditBack,
    ChangeConfig,
    CopyOrRename,
    SetWorkspaceVariable,
    SwapPlans,
    InitByHand,
    ChangeStateByHand,
    Apply,
    Destroy,
    Interrupt,
    SavePlans,
    ApplySaved,
    Repair,
}

/// Steps that tend to follow each other. A sequence is made of these, picked at random.
const EPISODES: [&[Step]; 16] = [
    &[Edit, Apply],
    &[Edit, Edit, Interrupt],
    &[Destroy],
    &[Repair],
    &[Edit, Repair],
    &[ChangeConfig, Apply],
    &[CopyOrRename, Apply],
    &[CopyOrRename, ChangeConfig, InitByHand, Apply],
    &[InitByHand, Apply],
    &[ChangeStateByHand, Apply],
    &[Edit, Edit, SavePlans, ApplySaved, ApplySaved],
    &[Edit, SavePlans, TakeEditBack, ApplySaved],
    &[Edit, SavePlans, SwapPlans, ApplySaved],
    &[Edit, SavePlans, Apply, Edit, ApplySaved],
    &[Edit, SavePlans, ChangeConfig, InitByHand, ApplySaved],
    &[
        SetWorkspaceVariable,
        SavePlans,
        SetWorkspaceVariable,
        ApplySaved,
    ],
];

#[derive(Debug, Default)]
pub(super) struct Counts {
    sequences: usize,
    steps: usize,
    commands: usize,
    pub(super) failed_commands: usize,
    pub(super) created: usize,
    pub(super) destroyed: usize,
}

type Checked = Result<(), Violation>;

pub(super) struct Session<'a> {
    repo: Repo,
    rng: Rng,
    folders: Folders,
    /// The rest of the current episode.
    upcoming: VecDeque<Step>,
    /// The folder that the episode is mostly about.
    focus: String,
    /// The folders before the last edit, for taking it back.
    before_edit: Option<Folders>,
    /// `TF_WORKSPACE`, while it is set.
    workspace: Option<&'static str>,
    /// What each plan file asked for, by its contents.
    plans: HashMap<Vec<u8>, Intent>,
    /// Whether the last plans were saved with `-out`, and not with `--out-dir`.
    has_saved_by_hand: bool,
    history: Vec<String>,
    counts: &'a mut Counts,
}

impl<'a> Session<'a> {
    /// Starts with two folders, both applied.
    pub(super) fn start(seed: u64, counts: &'a mut Counts) -> Option<Self> {
        counts.sequences += 1;
        let mut session = Self {
            repo: Repo::bare()?,
            rng: Rng::with_seed(seed),
            folders: Folders::new(),
            upcoming: VecDeque::new(),
            focus: String::new(),
            before_edit: None,
            workspace: None,
            plans: HashMap::new(),
            has_saved_by_hand: false,
            history: Vec::new(),
            counts,
        };
        for path in &PATHS[..2] {
            let folder = session.new_folder(path);
            session.history.push(format!("# {path}: {folder:?}"));
            session.folders.insert((*path).to_owned(), folder);
        }
        repository::write(&session.repo, &session.folders);
        session.repo.apply();
        Some(session)
    }

    pub(super) fn history(&self) -> String {
        self.history.join("\n")
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())].clone()
    }

    fn one_in(&mut self, times: u32) -> bool {
        self.rng.u32(..times) == 0
    }

    fn new_folder(&mut self, path: &str) -> Folder {
        use Backend::{ByPath, InCode, InConfig, Instances, Local};
        let backend = self.pick(&[InCode, InConfig, ByPath, Instances, Instances, Local]);
        let keys = match backend {
            Instances => vec![("dev", KEYS[0]), ("prod", KEYS[1])],
            _ => vec![("", self.pick(&KEYS))],
        };
        Folder {
            backend,
            prefix: path.to_owned(),
            workspace: None,
            is_protected: self.one_in(5),
            blocks: [self.pick(&BLOCKS), self.pick(&BLOCKS)].into(),
            keys: keys
                .into_iter()
                .map(|(instance, key)| (instance, Names::from([key])))
                .collect(),
        }
    }

    fn modules(&self) -> Vec<Module> {
        repository::modules(&self.repo, &self.folders, self.workspace)
    }

    /// A module, which is usually in the folder that the episode is about.
    fn any_module(&mut self) -> Module {
        let mut modules = self.modules();
        if self.folders.contains_key(&self.focus) && !self.one_in(5) {
            modules.retain(|module| module.folder == self.focus);
        }
        self.pick(&modules)
    }

    pub(super) fn step(&mut self) -> Checked {
        self.counts.steps += 1;
        if self.upcoming.is_empty() {
            self.upcoming = self.pick(&EPISODES).iter().copied().collect();
            let paths = Vec::from_iter(self.folders.keys().cloned());
            self.focus = self.pick(&paths);
        }
        match self.upcoming.pop_front().unwrap() {
            Edit => self.edit(),
            TakeEditBack => self.take_edit_back(),
            ChangeConfig => self.change_config(),
            CopyOrRename => self.copy_or_rename(),
            SetWorkspaceVariable => self.set_workspace_variable(),
            SwapPlans => self.swap_plans(),
            InitByHand => return self.init_by_hand(),
            ChangeStateByHand => return self.change_state_by_hand(),
            Apply => return self.apply(),
            Destroy => return self.destroy(),
            Interrupt => return self.interrupt(),
            SavePlans => return self.save_plans(),
            ApplySaved => return self.apply_saved(),
            Repair => return self.repair(),
        }
        repository::write(&self.repo, &self.folders);
        Ok(())
    }

    /// Changes one folder of the model, and notes what it has become.
    fn change_folder(&mut self, path: &str, change: impl FnOnce(&mut Folder)) {
        self.before_edit = Some(self.folders.clone());
        let folder = self.folders.get_mut(path).unwrap();
        change(folder);
        self.history.push(format!("# {path}: {folder:?}"));
    }

    /// Adds or removes a block of code, or a key in a var-file.
    fn edit(&mut self) {
        let module = self.any_module();
        let instance = module.name.split_once('@').map_or("", |(_, name)| name);
        let (block, key, is_code) = (self.pick(&BLOCKS), self.pick(&KEYS), !self.one_in(3));
        self.change_folder(&module.folder, |folder| {
            let (names, name) = match is_code {
                true => (&mut folder.blocks, block),
                false => (folder.keys.get_mut(instance).unwrap(), key),
            };
            if !names.remove(name) {
                names.insert(name);
            }
        });
    }

    fn take_edit_back(&mut self) {
        if let Some(folders) = self.before_edit.take() {
            self.history.push("# take the last edit back".to_owned());
            self.folders = folders;
        }
    }

    fn change_config(&mut self) {
        let path = self.any_module().folder;
        let (prefix, is_prefix) = (self.pick(&PREFIXES), !self.one_in(3));
        let workspace = self.pick(&[None, Some(WORKSPACES[0]), Some(WORKSPACES[1])]);
        self.change_folder(&path, |folder| match is_prefix {
            true => folder.prefix = prefix.to_owned(),
            false => folder.workspace = workspace,
        });
    }

    /// With or without what Terraform has left in the folder.
    fn copy_or_rename(&mut self) {
        let (from, to) = (self.any_module().folder, self.pick(&PATHS));
        if self.folders.contains_key(to) {
            return;
        }
        let is_copy = !self.one_in(3);
        let mut commands = vec![format!(
            "{} {from} {to}",
            if is_copy { "cp -r" } else { "mv" }
        )];
        commands.extend((self.rng.bool()).then(|| format!("rm -rf {to}/.terraform")));
        for command in commands {
            self.repo.line(&command).run().success();
            self.history.push(format!("$ {command}"));
        }
        let folder = self.folders[&from].clone();
        self.folders.insert(to.to_owned(), folder);
        self.focus = to.to_owned();
        if is_copy {
            let block = self.pick(&BLOCKS);
            self.change_folder(to, |folder| folder.blocks = [block].into());
        } else {
            self.folders.remove(&from);
            self.before_edit = None;
        }
    }

    fn set_workspace_variable(&mut self) {
        let name = self.pick(&WORKSPACES);
        self.workspace = self.workspace.is_none().then_some(name);
        let line = format!("# TF_WORKSPACE: {:?}", self.workspace);
        self.history.push(line);
    }

    /// Copies one module's saved plan over another's, with or without its notes.
    fn swap_plans(&mut self) {
        let modules = self.modules();
        let [from, to] = [self.any_module(), self.pick(&modules)];
        self.focus.clone_from(&to.folder);
        let mut files = vec![[&from, &to].map(|module| format!("{}/tfplan", module.folder))];
        for file in &["plan.tfplan", "tfo-plan.json"][..self.rng.usize(1..=2)] {
            files.push([&from, &to].map(|module| format!("plans/{}/{file}", module.name)));
        }
        for [from, to] in files {
            if let Ok(contents) = std::fs::read(self.repo.path(&from)) {
                self.repo.write(&to, contents);
                self.history.push(format!("$ cp {from} {to}"));
            }
        }
    }

    /// Everything, one folder or one module: the words that select it, and the modules' names.
    fn select(&mut self) -> (String, Vec<String>) {
        let (chosen, modules) = (self.any_module(), self.modules());
        let words = self.pick(&["", &chosen.folder, &chosen.name, &chosen.name]);
        let named = modules
            .into_iter()
            .filter(|module| ["", &module.folder, &module.name].contains(&words));
        (words.to_owned(), named.map(|module| module.name).collect())
    }

    /// Sometimes a `-target`: the option, and its block.
    fn target(&mut self) -> (String, Option<String>) {
        let block = format!("terraform_data.{}", self.pick(&BLOCKS));
        match self.one_in(4) {
            true => (format!("-target={block}"), Some(block)),
            false => (String::new(), None),
        }
    }

    /// Runs a command, perhaps interrupting it after some lines of output, and checks what it did.
    /// It returns whether the command succeeded.
    fn command(
        &mut self,
        line: &str,
        request: &Request,
        interrupt_after: Option<usize>,
    ) -> Result<bool, Violation> {
        let (modules, before) = (self.modules(), States::read(&self.repo));
        let mut command = self.repo.line(line);
        command.envs(self.workspace.map(|name| ("TF_WORKSPACE", name)));
        let (code, said) = match interrupt_after {
            None => {
                let ran = command.run();
                let lines = ran.stderr.lines().chain(ran.stdout.lines());
                let said =
                    lines.filter(|line| line.starts_with("tfo: ") || line.contains("Error: "));
                (ran.code, said.map(|line| format!("\n    {line}")).collect())
            }
            Some(count) => {
                let mut group = Group::spawn(command.stdout(Stdio::piped()).stderr(Stdio::null()));
                let mut lines = BufReader::new(group.child.stdout.take().unwrap()).lines();
                if lines.nth(count).is_some() {
                    group.signal(Signal::SIGINT);
                }
                lines.for_each(drop);
                (
                    group.wait().code(),
                    format!(" after a SIGINT at line {count}"),
                )
            }
        };
        self.history.push(format!("$ {line}: {code:?}{said}"));
        assert!(!said.contains("as a bug"), "{}", self.history());
        let after = States::read(&self.repo);
        let (created, destroyed) = oracle::check(request, &modules, &before, &after)?;
        self.counts.commands += 1;
        self.counts.failed_commands += usize::from(code != Some(0));
        self.counts.created += created;
        self.counts.destroyed += destroyed;
        Ok(code == Some(0))
    }

    fn check(&mut self, line: &str, request: &Request) -> Checked {
        self.command(line, request, None).map(drop)
    }

    fn init_by_hand(&mut self) -> Checked {
        let (module, prefix) = (self.any_module(), self.pick(&PREFIXES));
        let (name, visit) = (
            &module.name,
            format!("-reconfigure -backend-config=prefix={prefix}"),
        );
        let (line, intent) = match self.rng.u32(..6) {
            0 | 1 => (format!("tfo init {name} -- {visit}"), Intent::Nothing),
            2 => (format!("tfo run {name} -- init {visit}"), Intent::Nothing),
            3 => (format!("tfo init {name} -- -reconfigure"), Intent::Nothing),
            4 => (format!("tfo init {name} -- -force-copy"), Intent::Migrate),
            _ => (
                format!("env TF_CLI_ARGS_init=-force-copy tfo plan {name}"),
                Intent::Nothing,
            ),
        };
        let request = Request {
            kind: "init",
            named: vec![module.name],
            intent,
            target: None,
        };
        self.check(&line, &request)
    }

    fn change_state_by_hand(&mut self) -> Checked {
        let modules = self.modules();
        let (module, other) = (self.any_module(), self.pick(&modules));
        let block = format!("terraform_data.{}", self.pick(&BLOCKS));
        let workspace = self.pick(&["default", WORKSPACES[0], WORKSPACES[1]]);
        let (words, intent) = match self.rng.u32(..5) {
            0 | 1 => (
                format!("workspace select -or-create {workspace}"),
                Intent::Nothing,
            ),
            2 | 3 => (format!("state rm {block}"), Intent::Forget(block)),
            _ => (
                format!("-chdir=../{} destroy -auto-approve", other.folder),
                Intent::Destroy,
            ),
        };
        let line = format!("tfo run {} -- {words}", module.name);
        let request = Request {
            kind: "run",
            named: vec![module.name],
            intent,
            target: None,
        };
        self.check(&line, &request)
    }

    fn apply(&mut self) -> Checked {
        let ((words, named), (option, target)) = (self.select(), self.target());
        let line = match self.one_in(4) {
            true => format!("tfo run {words} -- apply -auto-approve {option}"),
            false => format!("tfo apply {words} --auto-approve -- {option}"),
        };
        let request = Request {
            kind: "apply",
            named,
            intent: Intent::Apply,
            target,
        };
        self.check(&line, &request)
    }

    fn destroy(&mut self) -> Checked {
        let ((words, named), (option, target)) = (self.select(), self.target());
        let line = match self.one_in(3) {
            true => {
                format!("env TF_CLI_ARGS=-destroy tfo apply {words} --auto-approve -- {option}")
            }
            false => format!("tfo destroy {words} --auto-approve -- {option}"),
        };
        let request = Request {
            kind: "destroy",
            named,
            intent: Intent::Destroy,
            target,
        };
        self.check(&line, &request)
    }

    fn interrupt(&mut self) -> Checked {
        let ((words, named), lines) = (self.select(), self.rng.usize(..20));
        let request = Request {
            kind: "interrupted apply",
            named,
            intent: Intent::Apply,
            target: None,
        };
        let line = format!("tfo apply {words} --auto-approve");
        self.command(&line, &request, Some(lines)).map(drop)
    }

    fn save_plans(&mut self) -> Checked {
        let ((words, named), destroys) = (self.select(), self.one_in(8));
        let option = if destroys { "-destroy" } else { "" };
        self.has_saved_by_hand = self.one_in(3);
        let line = match self.has_saved_by_hand {
            true => format!("tfo plan {words} -- -out=tfplan {option}"),
            false => format!("tfo plan {words} --out-dir plans -- {option}"),
        };
        let request = Request {
            kind: "plan",
            ..Request::default()
        };
        self.check(&line, &request)?;
        // If several instances wrote the same file, it holds the last one's plan.
        for module in self.modules().iter().rev() {
            let files = [
                format!("{}/tfplan", module.folder),
                format!("plans/{}/plan.tfplan", module.name),
            ];
            let intents = [Intent::ApplyFile(module.keys.clone()), Intent::Apply];
            for (file, intent) in files.iter().zip(intents) {
                if let Ok(plan) = std::fs::read(self.repo.path(file))
                    && named.contains(&module.name)
                {
                    let intent = if destroys { Intent::Destroy } else { intent };
                    self.plans.entry(plan).or_insert(intent);
                }
            }
        }
        Ok(())
    }

    fn intent_of(&self, plan: &Path) -> Option<Intent> {
        self.plans.get(&std::fs::read(plan).ok()?).cloned()
    }

    fn apply_saved(&mut self) -> Checked {
        let (module, (option, target)) = (self.any_module(), self.target());
        let file = self.repo.path(&format!("{}/tfplan", module.folder));
        if let Some(intent) = self
            .intent_of(&file)
            .filter(|_| self.has_saved_by_hand != self.one_in(8))
        {
            let line = format!("tfo run {} -- apply {option} tfplan", module.name);
            let request = Request {
                kind: "apply of a plan file",
                named: vec![module.name],
                intent,
                target,
            };
            return self.check(&line, &request);
        }
        let (words, named) = self.select();
        let destroys = self.repo.path("plans/tfo-destroy").exists();
        let request = Request {
            kind: "apply --plan-dir",
            named,
            intent: if destroys {
                Intent::Destroy
            } else {
                Intent::Apply
            },
            target,
        };
        let line = format!("tfo apply {words} --auto-approve --plan-dir plans -- {option}");
        self.check(&line, &request)
    }

    /// Follows `tfo`'s usual advice. A module that has its backend to itself must then apply.
    fn repair(&mut self) -> Checked {
        self.workspace = None;
        let (module, modules) = (self.any_module(), self.modules());
        let name = &module.name;
        let request = Request {
            kind: "apply",
            named: vec![name.clone()],
            intent: Intent::Apply,
            target: None,
        };
        self.check(&format!("tfo init {name} -- -reconfigure"), &request)?;
        let is_applied =
            self.command(&format!("tfo apply {name} --auto-approve"), &request, None)?;

        let states = States::read(&self.repo);
        let sharers = (modules.iter()).filter(|other| other.backend == module.backend);
        // A workspace that was selected by hand may not exist in a new backend.
        let is_safe = sharers.count() == 1
            && !states.has_copy(&module.state)
            && module.workspace == "default";
        if is_safe
            && !(is_applied && states.addresses(&module.state) == module.declared(&module.keys))
        {
            return Err(Violation {
                kind: "a safe apply failed".to_owned(),
                detail: module.name,
            });
        }
        Ok(())
    }
}
