// Drives node-redis, with its default settings, as express-session does, against the port given.

const assert = require('node:assert/strict');
const { createClient } = require('redis');

async function main() {
  const client = createClient({ url: `redis://127.0.0.1:${process.argv[2]}` });
  await client.connect();
  assert.equal(await client.set('sess:1', '{"user":7}', { EX: 100 }), 'OK');
  assert.ok(await client.expire('sess:1', 200));
  assert.equal(await client.get('sess:1'), '{"user":7}');
  assert.equal(await client.set('sess:1', 'other', { NX: true }), null);
  const counts = await Promise.all(Array.from({ length: 50 }, () => client.incr('n')));
  assert.equal(counts[49], 50);
  await client.hSet('cart', { apples: 3 });
  assert.deepEqual({ ...(await client.hGetAll('cart')) }, { apples: '3' });
  assert.deepEqual(await client.multi().set('a', '1').get('n').exec(), ['OK', '50']);
  assert.equal(await client.del('sess:1'), 1);
  await client.quit();
  console.log('all passed');
}

main();
