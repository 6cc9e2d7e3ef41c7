/** Finds the native library, builds it when its sources have changed, and loads it. */

import { accessSync, constants, existsSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import { crc32 } from "node:zlib";
import { load } from "./bindings.ts";
import { Failure } from "./errors.ts";

const CRATE = import.meta.dirname!;
const CARGO_OUTPUT = "release/libmysched_ffi.so";

let loaded = false;

/** Makes the functions of ffi/ usable on the calling thread. */
export function loadLibrary(): void {
  if (loaded) return;
  load(libraryPath());
  loaded = true;
}

/** The path of a library that matches the crate's sources. */
export function libraryPath(): string {
  if (Deno.build.os !== "linux") {
    throw new Failure(`Cannot run on ${Deno.build.os}: mysched needs Linux`);
  }
  const name = `libmysched-${Deno.build.arch}-${fingerprint()}.so`;
  const inCrate = join(CRATE, "target", name);
  if (existsSync(inCrate)) return inCrate;
  const folder = buildFolder();
  const path = join(folder, name);
  if (!existsSync(path)) build(folder, path);
  return path;
}

function fingerprint(): string {
  const sources = [...Deno.readDirSync(join(CRATE, "src"))]
    .filter((entry) => entry.name.endsWith(".rs"))
    .map((entry) => `src/${entry.name}`)
    .sort();
  return ["Cargo.toml", "Cargo.lock", ...sources]
    .reduce((sum, file) => crc32(Deno.readFileSync(join(CRATE, file)), sum), 0)
    .toString(16);
}

function buildFolder(): string {
  try {
    accessSync(CRATE, constants.W_OK);
    return join(CRATE, "target");
  } catch {
    return join(Deno.env.get("XDG_CACHE_HOME") || join(homedir(), ".cache"), "mysched");
  }
}

function build(folder: string, path: string): void {
  const args = ["build", "--release", "--lib", "--locked", "--target-dir", folder];
  try {
    new Deno.Command("cargo", { args: ["--version"] }).outputSync();
  } catch {
    throw new Failure(
      "Cannot build the native library as cargo is not on PATH: install Rust (https://rustup.rs) " +
        "and a C linker (Debian: apt-get install gcc), then run this again",
    );
  }
  console.error("Building the native library; this happens once...");
  const { success, stderr } = new Deno.Command("cargo", { args, cwd: CRATE }).outputSync();
  if (!success) {
    const cause = new TextDecoder().decode(stderr).match(/^error.*/m)?.[0] ?? "cargo failed";
    throw new Failure(
      `Cannot build the native library (${cause}): run 'cargo build --release' in ${CRATE} to see why`,
    );
  }
  // Another process may be about to load it, so it appears whole or not at all.
  const partial = `${path}.${crypto.randomUUID()}`;
  Deno.copyFileSync(join(folder, CARGO_OUTPUT), partial);
  Deno.renameSync(partial, path);
}
