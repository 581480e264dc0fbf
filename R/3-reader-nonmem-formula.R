# Writing a NONMEM program as a formula, and as the columns that must be computed for it.

# Columns that have a meaning to latentfim and none to NONMEM. They are renamed, as `DUR.item`.
nonmem_plain_items <- c("ADM", "CENS", "DUR", "LIMIT", "TINF")

# The values of items that the data lack.
nonmem_defaults <- alist(
  ID = 1,
  DV = NaN,
  AMT = 0,
  RATE = 0,
  CMT = 0,
  EVID = AMT != 0,
  MDV = EVID != 0
)

#' The formula of a program, and its rule for computed columns
#' @param program Environment from `run_stream()`.
#' @param last Call: the formula's last expression.
#' @return List: the `formula`; the assignments that give `individual` values; and the data rule
#'   `computed`.
#' @noRd
write_formula <- function(program, last) {
  parts <- needed_parts(program, last)
  needed <- dependencies(program$definitions, c(parts, last, program$columns))
  for (refusal in program$refusals[names(program$refusals) %in% needed]) {
    refuse_in(refusal$place, refusal$text)
  }
  outside <- computed_names(program)
  inside <- program$definitions[!names(program$definitions) %in% outside]
  inside <- c(needed_definitions(inside, c(parts, last)), parts, list(last = last))
  inside <- with_single_uses_inlined(inside, program)
  columns <- named_symbols(intersect(outside, unlist(lapply(inside, all.vars))))
  shown <- c(plain_names(program, c(names(inside), names(columns))), time = quote(TIME))
  # Between records, the formula's TIME runs on while NONMEM's stays that of the later record.
  hazards <- Filter(\(call) callee(call) == "hazard", c(inside["last"], as.list(inside$last)))
  if ("TIME" %in% dependencies(inside, c(inside[names(parts)], hazards))) {
    columns$TIME.record <- quote(TIME)
    shown$TIME <- quote(TIME.record)
  }
  show <- function(expr) do.call(substitute, list(expr, shown))
  names(columns) <- vapply(lapply(named_symbols(names(columns)), show), code_text, "")
  statements <- lapply(utils::head(names(inside), -1), function(name) {
    target <- if (name %in% names(parts)) part_target(name) else show(as.name(name))
    call("<-", target, show(inside[[name]]))
  })
  changing <- c(names(parts), dependents(program$definitions, c(program$states, "time")))
  block <- as.call(c(as.name("{"), statements, show(inside$last)))
  list(
    formula = stats::as.formula(call("~", quote(DV), block), baseenv()),
    individual = statements[!utils::head(names(inside), -1) %in% changing],
    computed = computed_rule(program, c(columns, program$columns))
  )
}

#' The definitions that are computed before the core sees the data: those that depend on the data
#' alone, and read other rows or come from a loop
#' @inheritParams write_formula
#' @noRd
computed_names <- function(program) {
  definitions <- program$definitions
  is_across <- vapply(definitions, callee, "") %in% c("previous", column_functions)
  sources <- names(definitions)[is_across | unversioned(names(definitions)) == "loop"]
  setdiff(dependents(definitions, sources), modelled_names(program))
}

#' The parts of the states that a formula needs
#' @inheritParams write_formula
#' @return Named list of expressions.
#' @noRd
needed_parts <- function(program, last) {
  parts <- lapply(program$roots, `[[`, "value")
  # `hazard()` integrates its own rate. The compartment that did so stays for the numbering's sake.
  for (state in setdiff(program$hazards, dependencies(program$definitions, c(parts, last)))) {
    parts[[part_name("d/dt", state)]] <- 0
  }
  parts
}

#' The left side of an assignment to a part of a state, from `part_name()`
#' @param name String.
#' @noRd
part_target <- function(name) {
  words <- strsplit(name, "[()]")[[1]]
  if (words[[2]] == "0") {
    return(call(words[[1]], 0))
  }
  if (words[[1]] == "d/dt") {
    call("/", quote(d), call("dt", as.name(words[[2]])))
  } else {
    call(words[[1]], as.name(words[[2]]))
  }
}

#' Definitions without the short ones that only one other reads, unless they are a variable's last
#' @inheritParams resolved
#' @inheritParams define
#' @noRd
with_single_uses_inlined <- function(definitions, program) {
  reads <- unlist(lapply(definitions, all.vars, unique = FALSE), use.names = FALSE)
  finals <- unlist(lapply(program$current[grepl("^[A-Z]\\w*$", names(program$current))], all.vars))
  inlined <- list()
  for (name in names(definitions)) {
    expr <- do.call(substitute, list(definitions[[name]], inlined))
    is_short <- !is.call(expr) || (sum(reads == name) == 1 && length(all.names(expr)) < 30)
    is_inlined <- is_short && name %in% reads && !name %in% finals
    inlined[name[is_inlined]] <- list(expr)
    definitions[[name]] <- if (!is_inlined) expr
  }
  definitions
}

#' The names under which definitions are shown: each variable's last value goes without a version
#' @inheritParams define
#' @param names Character.
#' @return Named list of symbols.
#' @noRd
plain_names <- function(program, names) {
  plain <- unversioned(names)
  is_last <- ifelse(
    plain %in% names(program$current),
    names %in% unlist(lapply(program$current, all.vars)),
    !duplicated(plain, fromLast = TRUE)
  )
  items <- c(nonmem_plain_items, endpoint_items, "TIME", "EVID", "MDV", "CMT", "C")
  taken <- c(names(program$data), names(program$nearby), program$states, items, nonmem_dose_items)
  is_plain <- is_last & grepl("[.][0-9]+$", names) & !plain %in% taken & plain == make.names(plain)
  stats::setNames(lapply(plain[is_plain], as.name), names[is_plain])
}

#' The data rule `computed` (4-data-computed.R)
#' @inheritParams define
#' @param columns Named list of expressions.
#' @noRd
computed_rule <- function(program, columns) {
  list(
    renamed = program$renamed,
    defaults = nonmem_defaults,
    definitions = needed_definitions(program$definitions, c(columns, program$checks)),
    columns = columns,
    supplied = c(".censored", ".endpoint"),
    checks = program$checks
  )
}
