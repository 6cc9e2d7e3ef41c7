/** Each way to install, from the files that git knows to a folder outside the checkout. */

import assert from "node:assert/strict";
import { cpSync, existsSync } from "node:fs";
import { dirname, join } from "node:path";
import manifest from "../deno.json" with { type: "json" };
import npmManifest from "../package.json" with { type: "json" };
import { callPlugin } from "./support/cni.ts";
import {
  assertOneLine,
  mysched,
  ROOT,
  run,
  spawnSwitch,
  temporaryFolder,
} from "./support/process.ts";
import { testNeeding } from "./support/requirements.ts";
import { portOf, sharesOf } from "./support/switch.ts";
import { assertSurvives, remove, spoil } from "./support/upgrade.ts";

const NEEDS = { commands: ["git", "npm", "cargo"], files: [join(ROOT, ".git")] };

async function copyOfCheckout(folder) {
  const files = (await run(["git", "ls-files", "-co", "--exclude-standard"], { cwd: ROOT }))
    .trim().split("\n").filter((file) => existsSync(join(ROOT, file)));
  for (const file of files) cpSync(join(ROOT, file), folder.file(`source/${file}`));
  return folder.file("source");
}

/** Runs the demo, and takes a new plugin from its file to a live link. */
async function assertWorks(path, folder, env = {}) {
  const options = { program: [path], cwd: folder.path, env };
  const command = (line) => run([path, ...line.split(" ")], options);
  assert.equal(await command("--version"), `${manifest.version}\n`);
  assert.match(await command("demo"), /\ndrr\n.*\nqfq\n.*\nqfq\+\n.*bulk5 .*pps/s);
  assert.match(await command("plugin list"), /^token_bucket /m);
  await command("plugin new bucket.ts --from token_bucket");
  assert.match(await command("simulate --algorithm ./bucket.ts --flow a"), / 1\.0% /);
  await command("plugin new mine.ts");
  assert.match(await command("plugin check ./mine.ts"), /is valid/);
  await command("simulate --algorithm ./mine.ts --duration 10ms --svg mine.svg");
  const flags = "--metrics :0 --port source:a,load=10mbit --port sink:out,algorithm=./mine.ts";
  await using running = await spawnSwitch(flags.split(" "), options);
  await sharesOf(running, "out", 100);
  assert.equal((await portOf(running, "out")).algorithm, folder.file("mine.ts"));
  assert.equal(await running.stop(), 0);
  await command("cni install cni");
}

/** The CNI plugin that `assertWorks` installed needs neither its installation nor a PATH. */
async function assertPluginWorks(folder) {
  const env = { CNI_COMMAND: "VERSION", PATH: "", HOME: "/nonexistent" };
  const { answer } = await callPlugin([folder.file("cni/mysched")], env, {});
  assert.ok(answer.supportedVersions.includes("1.1.0"));
}

function npmInstall(source, folder, ...flags) {
  return run(["npm", "install", "--global", "--prefix", folder.file("prefix"), ...flags, source]);
}

testNeeding(NEEDS, "the executable needs neither Deno nor cargo nor the checkout", async () => {
  using folder = temporaryFolder();
  const path = folder.file("mysched");
  await run([Deno.execPath(), "task", "compile", path], { cwd: ROOT });
  Deno.mkdirSync(folder.file("bin"));
  for (const tool of ["mkdir", "mktemp", "tail", "tar", "gzip", "mv", "rm"]) {
    Deno.symlinkSync(`/bin/${tool}`, folder.file(`bin/${tool}`));
  }
  const env = { PATH: folder.file("bin"), XDG_CACHE_HOME: folder.file("cache") };
  await assertWorks(path, folder, env);
  const cache = folder.file("cache/mysched");
  const unpacked = () => join(cache, [...Deno.readDirSync(cache)][0].name);
  for (const upgrade of [remove, spoil]) {
    await assertSurvives({ program: [path], env }, unpacked, () => upgrade(cache));
  }
  await assertPluginWorks(folder);
  const nowhere = { program: [path], env: { XDG_CACHE_HOME: "/proc/none" } };
  assertOneLine(await mysched(["demo"], nowhere), 1, /Cannot unpack.*XDG_CACHE_HOME/);
});

testNeeding(NEEDS, "a package installs with npm", async () => {
  using folder = temporaryFolder();
  assert.equal(npmManifest.version, manifest.version);
  const name = await run(["npm", "pack", "--pack-destination", folder.path], { cwd: ROOT });
  assert.ok(Deno.statSync(folder.file(name.trim())).size < 1e6, "build output was packed");
  await npmInstall(folder.file(name.trim()), folder, "--ignore-scripts");
  const alone = { program: [folder.file("prefix/bin/mysched")], env: { PATH: "/usr/bin:/bin" } };
  assert.equal((await mysched(["--version"], alone)).stdout, `${manifest.version}\n`);
  const installed = folder.file("prefix/lib/node_modules/mysched");
  const links = Deno.readTextFileSync(join(installed, "README.md")).match(/(?<=\]\()docs[^#)]*/g);
  assert.deepEqual(links.filter((link) => !existsSync(join(installed, link))), []);
  await assertWorks(folder.file("prefix/bin/mysched"), folder);
  await assertSurvives(
    { program: [folder.file("prefix/bin/mysched")] },
    () => installed,
    () => spoil(folder.file("prefix")),
  );
  await assertPluginWorks(folder);
});

testNeeding(NEEDS, "a git URL installs with npm", async () => {
  using folder = temporaryFolder();
  const cwd = await copyOfCheckout(folder);
  for (const step of ["init", "add .", "-c user.name=test -c user.email=test@test commit -m all"]) {
    await run(["git", ...step.split(" ")], { cwd });
  }
  await npmInstall(`git+file://${cwd}`, folder);
  Deno.removeSync(cwd, { recursive: true });
  await assertWorks(folder.file("prefix/bin/mysched"), folder);
  await assertPluginWorks(folder);
});

testNeeding(NEEDS, "without cargo, the first run says what to install", async () => {
  using folder = temporaryFolder();
  const main = join(await copyOfCheckout(folder), "switch/main.ts");
  const options = { program: [Deno.execPath(), "run", "-A", "--quiet", main], env: { PATH: "" } };
  assertOneLine(await mysched(["demo"], options), 1, /cargo is not on PATH: install Rust/);
});

Deno.test("another project imports mod.ts, and the examples of the library's page run", async () => {
  using folder = temporaryFolder();
  const imports = { mysched: join(ROOT, "mod.ts") };
  Deno.writeTextFileSync(folder.file("deno.json"), JSON.stringify({ imports }));
  const page = Deno.readTextFileSync(join(dirname(imports.mysched), "docs/library.md"));
  const examples = [...page.matchAll(/^```ts\n(.*?)^```$/gms)].map(([, code]) => code);
  assert.ok(examples.length >= 2);
  for (const code of examples) {
    Deno.writeTextFileSync(folder.file("main.ts"), code);
    const printed = await run([Deno.execPath(), "run", "-A", "--check", "main.ts"], {
      cwd: folder.path,
    });
    assert.deepEqual(printed.trim().split("\n"), code.match(/(?<=\/\/ prints ).*/g));
  }
});
