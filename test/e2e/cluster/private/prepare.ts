// Fills the cache ahead of the first cluster on a private engine. install.sh runs it.
import { ensureSeed } from './seed.ts';

const { seed } = await ensureSeed();
console.log(`The private engine's images are in ${seed}`);
