/* Makes Lua hash every byte of a string, as Redis's Lua does. lua.h includes this file as LUA_USER_H.
 *
 * Lua keeps all strings in one hash table, and by itself hashes only every `step`th byte of a long one. Strings
 * that differ elsewhere, such as JSON documents with different ids, then share a bucket, and making n of them
 * takes n * n comparisons.
 *
 * lstring.c names `step` three times: it declares it, and then uses it twice in the hashing loop. The uses are
 * turned into 1. With more or other mentions the file would not compile, and tests/scripting/strings.rs fails
 * if this has no effect.
 */
#ifdef lstring_c

#define step SLOTWAY_STEP(__COUNTER__)
#define SLOTWAY_STEP(mention) SLOTWAY_NUMBERED_STEP(mention)
#define SLOTWAY_NUMBERED_STEP(mention) SLOTWAY_STEP_##mention

#define SLOTWAY_STEP_0 unused_step
#define SLOTWAY_STEP_1 1
#define SLOTWAY_STEP_2 1

#endif
