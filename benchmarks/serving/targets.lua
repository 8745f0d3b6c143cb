-- Arguments: a path prefix, how to choose the number that follows it, the count of objects, and
-- then the texts that may follow the path. In those, COOKIE and RANGE differ for each request.
local prefix, law, objects
local sent, drawn, endings = 0, {}, {}
local RANGE_BYTES, RANGED_OBJECT_BYTES = 65536, 1048576

local function draw_zipf(count)
  local cumulative, total = {}, 0
  for rank = 1, objects do
    total = total + rank ^ -0.85
    cumulative[rank] = total
  end
  for i = 1, count do
    local wanted, low, high = math.random() * total, 1, objects
    while low < high do
      local middle = math.floor((low + high) / 2)
      if cumulative[middle] < wanted then low = middle + 1 else high = middle end
    end
    drawn[i] = low
  end
end

function init(arguments)
  prefix, law, objects = "GET " .. arguments[1], arguments[2], tonumber(arguments[3])
  for i = 4, #arguments do
    local before, after = arguments[i]:match("^(.*)COOKIE(.*)$")
    local middle, last = (after or ""):match("^(.*)RANGE(.*)$")
    endings[i - 3] = { before or arguments[i], middle or after, last }
  end
  math.randomseed(1)
  if law == "zipf" then draw_zipf(65536) end
end

function request()
  sent = sent + 1
  local number = sent
  if law == "zipf" then number = drawn[sent % #drawn + 1] end
  if law == "uniform" then number = math.random(objects) end
  local ending = endings[sent % #endings + 1]
  if not ending[2] then return prefix .. number .. ending[1] end
  if not ending[3] then return prefix .. number .. ending[1] .. sent .. ending[2] end
  local first = math.random(0, RANGED_OBJECT_BYTES - RANGE_BYTES)
  return prefix .. number .. ending[1] .. sent .. ending[2]
    .. first .. "-" .. first + RANGE_BYTES - 1 .. ending[3]
end

function done(summary)
  local errors = summary.errors
  io.write(string.format('\n{"requests": %d, "seconds": %f, "errors": %d}\n', summary.requests,
    summary.duration / 1e6, errors.connect + errors.read + errors.write + errors.status + errors.timeout))
end
