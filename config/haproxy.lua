-- The actions of haproxy.cfg. Nothing here needs to be edited.

local GATEWAY = "unix@turnstr-gateway.sock"
local TIMEOUT_SECONDS = 10

-- These belong to one hop and its body, so they are copied neither to the gateway nor from it.
local FRAMING = { ["connection"] = true, ["content-length"] = true, ["expect"] = true, ["transfer-encoding"] = true }

-- The lines of a block of headers, as a list of `{name, value}` with each name in lower case.
local function parse_headers(block)
  local headers = {}
  for name, value in block:gmatch("([^:\r\n]+): ?([^\r\n]*)\r\n") do
    headers[#headers + 1] = { name = name:lower(), value = value }
  end
  return headers
end

-- A GET of `target` with the client's headers. Those in `own` replace any of the same name.
local function question(target, client_headers, own)
  local lines = { "GET " .. target .. " HTTP/1.1", "connection: close" }
  for name, value in pairs(own) do
    lines[#lines + 1] = name .. ": " .. value
  end
  for _, header in ipairs(parse_headers(client_headers)) do
    if not FRAMING[header.name] and not own[header.name] then
      lines[#lines + 1] = header.name .. ": " .. header.value
    end
  end
  return table.concat(lines, "\r\n") .. "\r\n\r\n"
end

-- Gives `{status, headers, body}`, or nil unless a whole answer came.
local function parse_answer(text)
  local status, block, body = text:match("^HTTP/1%.[01] (%d%d%d)[^\r\n]*\r\n(.-\r\n)\r\n(.*)$")
  if not status then return nil end
  local headers, length = {}, nil
  for _, header in ipairs(parse_headers(block)) do
    if header.name == "content-length" then length = tonumber(header.value) end
    if not FRAMING[header.name] then headers[#headers + 1] = header end
  end
  if length ~= #body then return nil end
  return { status = tonumber(status), headers = headers, body = body }
end

local function ask(target, client_headers, own)
  local socket = core.tcp()
  socket:settimeout(TIMEOUT_SECONDS)
  local text = socket:connect(GATEWAY) and socket:send(question(target, client_headers, own)) and socket:receive("*a")
  socket:close()
  return text and parse_answer(text)
end

-- Ends the request, with the gateway's answer as the client's.
local function pass_on(txn, answer)
  local reply = txn:reply({ status = answer.status, body = answer.body })
  for _, header in ipairs(answer.headers) do
    reply:add_header(header.name, header.value)
  end
  txn:done(reply)
end

-- Sets `req.turnstr_allowed` if the gateway allows the request, and `req.told.NAME` for each header of that
-- answer that is not empty. A refusal goes to the client.
core.register_action("turnstr-check", { "http-req" }, function(txn)
  local client_headers = txn.f:req_hdrs()
  local answer = ask("/v1/check/forwarded", client_headers, {
    ["x-forwarded-method"] = txn.sf:method(),
    ["x-forwarded-uri"] = txn.sf:pathq(),
  })
  if not answer then return end
  if answer.status ~= 200 then return pass_on(txn, answer) end

  for _, header in ipairs(answer.headers) do
    if header.value ~= "" then txn:set_var("req.told." .. header.name:gsub("%W", "_"), header.value) end
  end
  -- The request is gone by the time that the app has failed.
  txn:set_var("txn.turnstr_headers", client_headers)
  txn:set_var("req.turnstr_allowed", 1)
end)

-- What an app's `Cache-Control` may still tell a browser.
local KEPT = {
  ["max-age"] = true, ["no-cache"] = true, ["immutable"] = true, ["must-revalidate"] = true,
  ["no-transform"] = true, ["stale-if-error"] = true, ["stale-while-revalidate"] = true,
}

-- Sets `txn.cache_control` to what keeps the answer to one browser. It stays unset for an answer that may not
-- be stored at all, such as a page, which Back would show again.
core.register_action("turnstr-private", { "http-res" }, function(txn)
  local own, has_expires = "", false
  for _, header in ipairs(parse_headers(txn.f:res_hdrs():lower())) do
    if header.name == "content-type" and (header.value:find("text/html") or header.value:find("application/xhtml")) then
      return
    end
    if header.name == "cache-control" then own = own .. "," .. header.value end
    if header.name == "expires" then has_expires = true end
  end
  if own:find("no%-store") then return end

  local value = "private"
  for name, number in own:gmatch("([%a-]+)(=?%d*)") do
    if KEPT[name] then value = value .. ", " .. name .. number:gsub("^=$", "") end
  end
  if not (has_expires or value:find("max%-age=") or value:find("no%-cache")) then value = value .. ", no-cache" end
  txn:set_var("txn.cache_control", value)
end)

-- Replaces the answer with the gateway's page or JSON for the status in `X-Turnstr-Failed`.
core.register_action("turnstr-explain", { "http-res" }, function(txn)
  local status = txn.sf:res_hdr("x-turnstr-failed")
  local answer = ask("/v1/check/error/" .. status, txn:get_var("txn.turnstr_headers"), {})
  if answer and answer.status == tonumber(status) then pass_on(txn, answer) end
end)
