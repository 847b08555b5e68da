// Checks that a tag names the checkout's version, and copies the chart with the published image as
// its default. Run it from the root. It prints the outputs of a step of a GitHub workflow.
import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parse, parseDocument } from 'yaml';

const CHART = 'charts/dirpath';
/** Without build metadata, since the tag of an image cannot hold a `+`. */
const VERSION_TAG = /^v\d+\.\d+\.\d+(-[0-9A-Za-z.-]+)?$/;

function fail(message: string): never {
  console.error(message);
  process.exit(1);
}

const [tag, repository, destination] = process.argv.slice(2);
if (!tag || !repository || !destination)
  fail('Usage: node scripts/prepare-release.ts TAG REGISTRY/OWNER/NAME CHART_DIRECTORY');
if (!VERSION_TAG.test(tag)) fail(`The tag "${tag}" is not like v1.2.3 or v1.2.3-rc.1.`);

const version = tag.slice(1);
const chart = parse(readFileSync(join(CHART, 'Chart.yaml'), 'utf8'));
const stated: Record<string, unknown> = {
  'version in package.json': JSON.parse(readFileSync('package.json', 'utf8')).version,
  'version in Chart.yaml': chart.version,
  'appVersion in Chart.yaml': chart.appVersion,
};
const complaints = Object.entries(stated)
  .filter(([, value]) => value !== version)
  .map(([place, value]) => `The tag is ${tag}, but the ${place} is ${value}.`);
if (complaints.length > 0) fail(complaints.join('\n'));

// GitHub allows capitals in the name of a repository, and registries do not.
const image = repository.toLowerCase();
cpSync(CHART, destination, { recursive: true });
const values = parseDocument(readFileSync(join(CHART, 'values.yaml'), 'utf8'));
values.setIn(['image', 'repository'], image);
writeFileSync(join(destination, 'values.yaml'), values.toString());
console.log(`image=${image}\nversion=${version}`);
