# Writing a NONMEM program as a formula, and as the columns that must be computed for it.

# Columns that have a meaning to latentfim and none to NONMEM. They are renamed, as `DUR.item`.
nonmem_plain_items <- c("ADM", "CENS", "DUR", "LIMIT", "TINF")

#' The formula of a program, and its rule for computed columns
#' @param program Environment from `run_stream()`.
#' @param last Call: the formula's last expression.
#' @return List: the `formula`; the assignments that give `individual` values; and the data rule
#'   `computed`.
#' @noRd
write_formula <- function(program, last) {
  values <- needed_parts(program, last)
  definitions <- needed_definitions(program$definitions, c(values, last))
  for (name in intersect(
    names(program$refusals),
    dependencies(definitions, c(values, last, program$columns))
  )) {
    refuse_in(program$refusals[[name]]$place, program$refusals[[name]]$text)
  }
  # What reads other rows is computed before the core sees the data, and so are loops.
  is_across <- vapply(definitions, callee, "") %in%
    c("previous", "remaining", "cumsum") |
    startsWith(as.character(names(definitions)), "loop.")
  outside <- setdiff(
    dependents(definitions, names(definitions)[is_across]),
    modelled_names(program)
  )
  inside <- needed_definitions(definitions[!names(definitions) %in% outside], c(values, last))
  inside <- with_single_uses_inlined(c(inside, values, list(last = last)), program)
  read <- unique(unlist(lapply(inside, all.vars)))
  columns <- lapply(stats::setNames(nm = intersect(outside, read)), as.name)
  names <- plain_names(program, c(names(inside), names(columns)))
  # Between records, the formula's TIME runs on while NONMEM's stays that of the later record.
  rates <- Filter(
    function(part) callee(part) == "hazard",
    c(list(inside$last), as.list(inside$last))
  )
  if ("TIME" %in% dependencies(inside, c(inside[names(values)], rates))) {
    columns$TIME.record <- quote(TIME)
    names$TIME <- quote(TIME.record)
  }
  names$time <- quote(TIME)
  inside <- lapply(inside, function(expr) do.call(substitute, list(expr, names)))
  targets <- lapply(names(inside), function(name) names[[name]] %||% as.name(name))
  is_part <- names(inside) %in% names(values)
  targets[is_part] <- lapply(names(inside)[is_part], part_target)
  statements <- unname(Map(function(target, value) call("<-", target, value), targets, inside))
  names(columns) <- vapply(
    names(columns),
    function(name) code_text(names[[name]] %||% as.name(name)),
    ""
  )
  is_static <- !is_part &
    !names(inside) %in% c("last", dependents(program$definitions, c(program$states, "time")))
  list(
    formula = stats::as.formula(
      call("~", quote(DV), as.call(c(as.name("{"), statements[-length(inside)], inside$last))),
      baseenv()
    ),
    individual = statements[is_static],
    computed = computed_rule(program, c(columns, program$columns))
  )
}

#' The parts of the states that a formula needs
#' @inheritParams write_formula
#' @return Named list of expressions.
#' @noRd
needed_parts <- function(program, last) {
  values <- lapply(program$roots, `[[`, "value")
  read <- dependencies(program$definitions, c(values, last))
  # `hazard()` integrates its own rate. The compartment that did so stays only to keep the numbering.
  idle <- part_name(rep("d/dt", length(program$hazards)), program$hazards)[
    !program$hazards %in% read
  ]
  replace(values, idle, list(0))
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
  plain <- sub("[.][0-9]+$", "", names)
  taken <- c(names(program$data), names(program$initial), program$states, "TIME")
  is_plain <- plain != names &
    !duplicated(plain, fromLast = TRUE) &
    !plain %in% taken &
    plain == make.names(plain)
  stats::setNames(lapply(plain[is_plain], as.name), names[is_plain])
}

#' The data rule `computed` (4-data-computed.R)
#' @inheritParams define
#' @param columns Named list of expressions.
#' @noRd
computed_rule <- function(program, columns) {
  list(
    renamed = program$renamed,
    defaults = alist(
      ID = 1,
      DV = NaN,
      AMT = 0,
      RATE = 0,
      CMT = 0,
      EVID = AMT != 0,
      MDV = EVID != 0
    ),
    definitions = needed_definitions(program$definitions, c(columns, program$checks)),
    columns = columns,
    kept = c(".censored", ".endpoint"),
    checks = program$checks
  )
}
