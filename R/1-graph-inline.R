# Lowering statements (`{`, `if`, `for`, assignments), and inlining the user's functions.

#' The statements of a block, or a single statement, as a list
#' @param block Language object.
#' @noRd
block_statements <- function(block) if (callee(block) == "{") as.list(block)[-1] else list(block)

#' Lower a block's statements in turn
#' @param statements List of language objects.
#' @inheritParams lower
#' @param may_return Flag: the statements end a function's body, so `return()` is allowed.
#' @return The last one's value.
#' @noRd
lower_statements <- function(statements, scope, may_return = FALSE) {
  value <- known(NULL)
  while (length(statements)) {
    scope$graph$statements <- (scope$graph$statements %||% 0) + 1
    check_limit(scope$graph$statements / 4, "terms", "operations in a model")
    statement <- statements[[1]]
    statements <- statements[-1]
    name <- callee(statement)
    if (name == "return" && may_return) {
      return(lower_value(if (length(statement) > 1) only_argument(statement), scope))
    }
    if (!name %in% c("{", "if", "for", "switch")) {
      value <- lower_value(statement, scope)
      check_has_effect(statement, value, length(statements) > 0, scope)
      next
    }
    test <- if (name == "if") lower_value(statement[[2]], scope)
    if (is.null(test) || is_known(test)) {
      value <- known(NULL)
      statements <- c(statements_run(statement, test, scope), statements)
    } else if (may_return && "return" %in% all.names(statement)) {
      return(lower_branches(statement, test, statements, scope, may_return))
    } else {
      value <- lower_branches(statement, test, list(), scope, FALSE, !length(statements))
    }
  }
  value
}

#' Stop at a line of the formula whose value is lost, as when a sum is broken before its `+`
#' @param statement Language object.
#' @param is_followed Flag.
#' @inheritParams as_term
#' @noRd
check_has_effect <- function(statement, value, is_followed, scope) {
  is_lost <- is_followed && !is_known(value) && !callee(statement) %in% c("<-", "=")
  if (is_lost && !is.null(scope$parameters)) {
    abort(
      "formula",
      "In a `{ }` block every line but the last must be an assignment, ",
      "and {ticked(code_text(statement))} is not."
    )
  }
}

#' The statements that a `{`, `for`, `switch()` or `if` runs, which must be the same for every row
#' @param statement Call.
#' @param test NULL, or for `if` a list from `known()`.
#' @inheritParams lower
#' @return List of language objects.
#' @noRd
statements_run <- function(statement, test, scope) {
  parts <- as.list(statement)[-1]
  name <- callee(statement)
  if (name == "{") {
    return(parts)
  }
  if (name == "if") {
    holds <- if (is.atomic(test$value)) as.logical(test$value)
    if (!isTRUE(holds) && !isFALSE(holds)) {
      abort("formula", "{ticked(code_text(parts[[1]]))} must be TRUE or FALSE{inside(scope)}.")
    }
    return(if (holds) parts[2] else parts[-(1:2)])
  }
  subject <- if (length(parts)) parts[[if (name == "for") 2 else 1]]
  given <- as_constant(lower_value(subject, scope), scope)
  if (!is_known(given)) {
    abort(
      "formula",
      "{ticked(name)} cannot depend on columns or parameters{inside(scope)}, ",
      "and {ticked(code_text(subject))} does. For a choice, use `ifelse()`."
    )
  }
  if (name == "for") {
    check_limit(length(given$value), "terms", "operations in a model")
    turn <- function(value) list(call("<-", parts[[1]], value), parts[[3]])
    return(c(unlist(lapply(given$value, turn), FALSE), list(NULL)))
  }
  # R chooses among the branches' positions. An empty branch falls through to the next.
  positions <- seq_along(parts)[-1]
  is_empty <- !nzchar(vapply(parts, code_text, ""))
  target <- function(at) known(at - 1 + match(FALSE, is_empty[-seq_len(at - 1)]))
  targets <- lapply(positions, target)
  chosen <- compute("switch", c(list(given), stats::setNames(targets, names(parts)[-1])), scope)
  parts[chosen$value]
}

#' An `if` whose test differs between rows: both branches are computed, and `ifelse()` chooses
#' @param statement Call.
#' @param test Integer: a term.
#' @param rest List of language objects: what follows in either branch.
#' @inheritParams lower_statements
#' @param is_needed Flag: the value is used.
#' @noRd
lower_branches <- function(statement, test, rest, scope, may_return, is_needed = TRUE) {
  if (length(statement) < 4 && !length(rest) && is_needed) {
    abort("formula", "An `if` in a formula needs an `else`{inside(scope)}.")
  }
  force(test)
  before <- scope$assigned
  run <- function(position) {
    scope$assigned <- before
    branch <- if (position <= length(statement)) list(statement[[position]])
    list(value = lower_statements(c(branch, rest), scope, may_return), assigned = scope$assigned)
  }
  yes <- run(3)
  no <- run(4)
  choose <- function(yes, no) {
    add_term(scope$graph, "ifelse", c(test, as_term(yes, scope), as_term(no, scope)))
  }
  merge <- function(name) {
    force(name)
    at <- function(branch) forced(branch$assigned[[name]]) %||% look_up_outside(name, scope)
    scope$assigned[[name]] <- delayed(function() choose(at(yes), at(no)), name)
  }
  for (name in union(names(yes$assigned), names(no$assigned))) {
    if (!identical(yes$assigned[[name]], no$assigned[[name]])) {
      merge(name)
    }
  }
  if (is_needed) choose(yes$value, no$value) else known(NULL)
}

#' `name <- value`, `name[test] <- value`, and the parts of a state's description
#' @inheritParams lower
#' @noRd
lower_assignment <- function(expr, scope) {
  target <- expr[[2]]
  name <- assigned_name(target, scope)
  if (is.null(name)) {
    return(lower_masked_assignment(target, expr[[3]], scope))
  }
  value <- lower_value(expr[[3]], scope)
  scope$assigned[[name]] <- value
  value
}

#' A function that is defined within the formula, or within another function
#' @inheritParams lower
#' @noRd
lower_function <- function(expr, scope) {
  closure <- list(formals = expr[[2]], body = expr[[3]], scope = scope)
  known(structure(closure, class = "latentfim_closure"))
}

#' A call to one of the user's functions
#' @param fn Function, or a `latentfim_closure` from `lower_function()`.
#' @inheritParams lower
#' @noRd
inline <- function(fn, expr, scope) {
  name <- callee(expr)
  if (any(vapply(scope$callers, identical, NA, fn))) {
    abort(
      "recursion",
      "`{name}()` calls itself, which a function in a formula may not.",
      if (!is.null(built_in(name))) " For R's own function of that name, write its package too."
    )
  }
  parts <- if (is.function(fn)) list(formals = formals(fn), body = body(fn)) else fn
  local <- new_scope(
    scope$graph,
    if (is.function(fn)) environment(fn),
    parent = parts$scope,
    name = name,
    callers = c(scope$callers, list(fn))
  )
  bind_arguments(parts$formals, expr, scope, local)
  lower_statements(list(parts$body), local, may_return = TRUE)
}

#' Bind a call's arguments lazily in the function's scope, and set `is_missing`, `formals`, `dots`
#' @param formals Pairlist, or NULL.
#' @param expr Call.
#' @param scope,local Environments from `new_scope()`: the caller's and the function's.
#' @noRd
bind_arguments <- function(formals, expr, scope, local) {
  formals <- as.list(formals)
  given <- match_arguments(expr, names(formals), expand = FALSE)
  promise <- function(code, name, within) {
    force(code)
    force(within)
    delayed(function() lower_value(code, within), name)
  }
  bind <- function(name) {
    if (name %in% names(given)) {
      promise(given[[name]], name, scope)
    } else if (nzchar(code_text(formals[[name]]))) {
      promise(formals[[name]], name, local)
    } else {
      function() abort("formula", "`{local$name}()` needs {ticked(name)}.")
    }
  }
  named <- setdiff(names(formals), "...")
  local$assigned <- lapply(stats::setNames(nm = named), bind)
  local$formals <- formals
  # A missing argument of the caller stays missing when it is passed on, unless it has a default.
  is_handed_on <- function(code) {
    name <- if (is.symbol(code)) as.character(code) else ""
    name %in% scope$is_missing && !nzchar(code_text(scope$formals[[name]]))
  }
  local$is_missing <- setdiff(named, names(Filter(Negate(is_handed_on), given)))
  local$dots <- local$parent$dots
  if ("..." %in% names(formals)) {
    extra <- as.list(given[["..."]])
    labels <- paste0("..", seq_along(extra), recycle0 = TRUE)
    local$assigned[labels] <- Map(promise, extra, labels, list(scope)[length(extra) > 0])
    local$dots <- stats::setNames(lapply(labels, as.name), names(extra))
  }
}

#' A call with the arguments that its `...` stands for
#' @param expr Call.
#' @param dots List of names.
#' @noRd
expand_dots <- function(expr, dots) {
  parts <- as.list(expr)
  at <- Position(function(part) identical(part, quote(...)), parts)
  if (is.na(at)) expr else as.call(append(parts[-at], dots, at - 1))
}

#' `missing()` and `match.arg()`
#' @inheritParams lower
#' @noRd
lower_about_argument <- function(expr, scope) {
  name <- if (length(expr) == 2) code_text(expr[[2]]) else ""
  if (!name %in% names(scope$formals)) {
    abort("formula", "{ticked(code_text(expr))} must name one of its function's arguments.")
  }
  if (callee(expr) == "missing") {
    return(known(name %in% scope$is_missing))
  }
  values <- lapply(list(expr[[2]], scope$formals[[name]]), lower_value, scope)
  values <- lapply(values, as_constant, scope)
  if (!all(vapply(values, is_known, NA))) {
    refuse_function("match.arg", scope)
  }
  compute("match.arg", values, scope)
}
