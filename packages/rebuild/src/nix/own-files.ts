// Finds the file and line of the user's own flake that an evaluation error is about.
import { readdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { cleanLine } from "@homelab-deploy/protocol";
import { realPath } from "../system/system.ts";
import { pinnedCommit } from "./flake-url.ts";

/** A flake may hold a whole copy of nixpkgs, or generated data. */
const MAX_FILES = 2000;
const MAX_FILE_BYTES = 256 * 1024;
const MAX_MENTIONS = 3;

const OPTION = /option `([^']+)'/;
const DOTTED_NAME = /\b[a-z][\w-]*(?:\.[\w-]+){2,}/gi;
/** Nix's position and the code around it. */
const POSITION = /^\s*(at («[^»]+»)?\/|\d+\|)/;

/** Newer Nix gives a position as «URL»/file. The flake's own URL is the one with its commit. */
export function withStorePaths(lines: string[], flakeRef: string, source: string): string[] {
  const commit = pinnedCommit(flakeRef);
  const replace = (label: string): string => (commit && label.includes(commit) ? source : label);
  return lines.map((line) => line.replace(/«[^«»]+»(?=\/)/g, replace));
}

/**
 * Rewrites an explanation so that it names files as the repository does, and adds the line where Nix gives none.
 * `source` is the flake's copy in the store, and `output` has the trace that the explanation has left out.
 */
export function nameOwnFiles(reasons: string[], output: string[], source: string): string[] {
  const own = (line: string): string => line.replaceAll(`${source}/`, "");
  const option = OPTION.exec(reasons.join("\n"))?.[1];
  if (reasons.some((line) => placeIn(line, source)))
    return reasons.flatMap((line) => {
      const place = placeIn(line, source);
      const found = place && !place.line && option ? lineOfOption(source, place.file, option) : undefined;
      return place && found ? [own(line), `  at ${describe(source, place.file, found)}`] : [own(line)];
    });
  // Assertions are thrown long after the definitions that they are about, so their trace leads nowhere.
  if (reasons.some((line) => line.includes("Failed assertions:"))) return [...reasons, ...mentions(reasons, source)];
  // A thrown message has no position, and of its frames only a module's definitions say more than who called whom.
  const frames = reasons.some((line) => POSITION.test(line)) ? /^\s*(… |at )/ : /^\s*… .*definitions from/;
  const frame = innermostFrame(output, source, frames);
  return frame ? [...reasons.filter((line) => !POSITION.test(line)), `  at ${frame}`] : reasons;
}

function placeIn(text: string, source: string): { file: string; line: number | undefined } | undefined {
  const [, after] = text.split(`${source}/`);
  const [, file, line] = /^([^\s'"`:,]+)(?::(\d+))?/.exec(after ?? "") ?? [];
  return file ? { file, line: line ? Number(line) : undefined } : undefined;
}

function innermostFrame(output: string[], source: string, frames: RegExp): string | undefined {
  // Old Nix prints its trace below the error and from the inside out, and newer Nix above it and from the outside in.
  const isBelow =
    output.findLastIndex((line) => /^\s*… /.test(line)) > output.findLastIndex((line) => /^\s*error:/.test(line));
  const trace = isBelow ? output : output.toReversed();
  const at = trace.findIndex((line) => frames.test(line) && placeIn(line, source));
  const place = placeIn(trace[at] ?? "", source);
  if (!place) return undefined;
  // The frame around "definitions from" names their option.
  const outer = trace[at]?.includes("definitions from") ? trace.slice(at).find((line) => OPTION.test(line)) : undefined;
  const option = trace[at]?.includes("module argument `config'") ? "imports" : OPTION.exec(outer ?? "")?.[1];
  const line = place.line ?? (option ? lineOfOption(source, place.file, option) : undefined);
  return line ? describe(source, place.file, line) : place.file;
}

/** The module system knows only files. This gives a line only where just one can be meant. */
function lineOfOption(source: string, file: string, option: string): number | undefined {
  const found = linesSetting(linesOf(source, file), option);
  return found.length === 1 ? found[0] : undefined;
}

/** `a.b.c` is set where its last name is assigned or goes on, below or beside the names before it. */
function linesSetting(lines: string[], option: string): number[] {
  const names = (option.match(/"[^"]*"|[^.]+/g) ?? [])
    .map((name) => name.replaceAll('"', ""))
    .filter((name) => !name.startsWith("["));
  if (!lines.some((line) => line.includes(names.at(-1) ?? ""))) return [];
  const code = lines.map((line) => line.replace(/(^|\s)#.*/, "").replaceAll('"', ""));
  for (let from = 0; from < names.length; from++) {
    const path = names.slice(from).join(".").replace(/[^\w]/g, "\\$&");
    const setting = new RegExp(`(^|[\\s{;])${path}(\\.[\\w.-]+)?\\s*=(?!=)`);
    const isInside = (at: number): boolean =>
      names.slice(0, from).every((name) => code.slice(0, at + 1).some((line) => line.includes(name)));
    const found = code.flatMap((line, at) => (setting.test(line) && isInside(at) ? [at + 1] : []));
    if (found.length > 0) return found;
  }
  return [];
}

/** Where the flake holds an assertion's own words, or sets an option that it names. Other hosts' files may too. */
function mentions(reasons: string[], source: string): string[] {
  const messages = reasons.flatMap((line) => /^\s*- (.{12,})/.exec(line)?.[1] ?? []);
  const options = messages.flatMap((message) => message.match(DOTTED_NAME) ?? []);
  // The complaint is often about an option that is missing beside those that are set.
  const parents = options
    .map((option) => option.replace(/\.[^.]+$/, ""))
    .filter((parent) => parent.split(".").length > 2);
  const wanted = [...new Set([...options, ...parents])].slice(0, 10);
  const places = nixFiles(source).flatMap((file) => {
    const lines = linesOf(source, file);
    const quoting = lines.findIndex((line) => messages.some((message) => line.includes(message))) + 1;
    const line = quoting || wanted.flatMap((option) => linesSetting(lines, option))[0];
    return line ? [`  see ${describe(source, file, line)}`] : [];
  });
  return places.length <= MAX_MENTIONS ? places : [];
}

function nixFiles(source: string): string[] {
  const [files, dirs]: [string[], string[]] = [[], [""]];
  for (const dir of dirs) {
    for (const entry of readdirSync(join(source, dir), { withFileTypes: true })) {
      if (entry.isDirectory()) dirs.push(join(dir, entry.name));
      else if (entry.isFile() && entry.name.endsWith(".nix")) files.push(join(dir, entry.name));
    }
    if (files.length + dirs.length > MAX_FILES) break;
  }
  return files.slice(0, MAX_FILES);
}

/** A module that is a directory goes by the directory's name. */
function linesOf(source: string, file: string): string[] {
  const path = realPath(join(source, file));
  // An error's text and the flake's links must not make root quote a file outside it.
  if (!path?.startsWith(`${realPath(source)}/`)) return [];
  const stats = statSync(path);
  if (stats.isDirectory()) return linesOf(source, join(file, "default.nix"));
  return stats.size <= MAX_FILE_BYTES ? readFileSync(path, "utf8").split("\n") : [];
}

function describe(source: string, file: string, line: number): string {
  const name = file.endsWith(".nix") ? file : join(file, "default.nix");
  return cleanLine(`${name}:${line}: ${linesOf(source, file)[line - 1]?.trim() ?? ""}`, 200);
}
