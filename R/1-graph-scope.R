# What the names in a formula stand for, by R's rules of scope.
#
# A scope holds the values `assigned` so far. A value that R would evaluate lazily, such as an
# argument, is held as a function of no arguments. Other names are looked up in the `parent` scope,
# and last in the environment `home`. In the formula's top scope, an unassigned name is a parameter
# or a "symbol". Only the data can tell whether a symbol is a column or a number from `home`.

#' A scope
#' @param graph Environment from `new_graph()`.
#' @param home Environment.
#' @param ... Named elements: `assigned` and `parent`; `parameters` for the formula's top scope;
#'   for a function's scope, its `name`, its `callers`, and what `bind_arguments()` sets.
#' @return Environment.
#' @noRd
new_scope <- function(graph, home = baseenv(), ...) {
  list2env(list(graph = graph, home = home, ...), parent = emptyenv())
}

#' A phrase that says in which of the user's functions something is, or ""
#' @inheritParams lower
#' @noRd
inside <- function(scope) if (is.null(scope$name)) "" else paste0(" (in `", scope$name, "()`)")

#' A value that is worked out once, when it is first needed
#' @param work Function of no arguments.
#' @param name String: what it is assigned to.
#' @noRd
delayed <- function(work, name) {
  force(work)
  force(name)
  value <- NULL
  has_begun <- FALSE
  function() {
    if (is.null(value)) {
      if (has_begun) {
        abort("formula", "The argument {ticked(name)} is defined by itself.")
      }
      has_begun <<- TRUE
      value <<- work()
    }
    value
  }
}

#' An assigned value, worked out if it was delayed
#' @param value A term, a list from `known()`, a function from `delayed()`, or NULL.
#' @noRd
forced <- function(value) if (is.function(value)) value() else value

#' The value of a name
#' @param name String.
#' @inheritParams lower
#' @noRd
look_up <- function(name, scope) {
  if (!nzchar(name)) {
    abort("formula", "A call in the formula has an empty argument.")
  }
  forced(scope$assigned[[name]]) %||% look_up_outside(name, scope)
}

#' The value of a name that a scope has not assigned
#' @inheritParams look_up
#' @noRd
look_up_outside <- function(name, scope) {
  if (!is.null(scope$parent)) {
    return(look_up(name, scope$parent))
  }
  position <- match(name, scope$parameters)
  if (!is.na(position)) {
    return(add_term(scope$graph, "parameter", value = position))
  }
  if (!is.null(scope$parameters)) {
    scope$graph$home <- scope$home
    return(add_symbol(scope$graph, name))
  }
  if (!exists(name, scope$home)) {
    abort(
      "formula",
      "{ticked(name)} is not defined{inside(scope)}. ",
      "A function sees columns and parameters only if they are among its arguments."
    )
  }
  known(get(name, scope$home))
}

#' A name's value in an environment if it is one number or flag, else NULL
#' @param name String.
#' @param home Environment.
#' @noRd
number_in <- function(name, home) {
  value <- if (exists(name, home)) tryCatch(get0(name, home), error = function(error) NULL)
  if (is.function(value)) {
    value <- get0(name, home, mode = "numeric")
  }
  # A stray `F` is more likely a forgotten bioavailability than FALSE.
  is_flag <- is.logical(value) && !name %in% c("T", "F")
  if ((is.numeric(value) || is_flag) && length(value) == 1 && !is.na(value)) value
}

#' The name in a term that is a plain symbol, else NULL
#' @inheritParams as_term
#' @param views Character: the views that count as plain too.
#' @noRd
column_of <- function(value, scope, views = NULL) {
  if (is_known(value) || scope$graph$op[[value]] != "symbol") {
    return(NULL)
  }
  symbol <- scope$graph$symbols[[scope$graph$value[[value]]]]
  if (is.list(symbol) && is.null(symbol$among) && all(symbol$view %in% views)) symbol$name
}

#' A value that must be constant: a symbol is then looked up in the formula's environment
#' @inheritParams as_term
#' @param accepts Function that says whether the environment's value will do.
#' @return A list from `known()` if possible, else `value`.
#' @noRd
as_known <- function(value, scope, accepts = function(value) TRUE) {
  name <- column_of(value, scope)
  graph <- scope$graph
  if (is.null(name) || !exists(name, graph$home) || !accepts(get(name, graph$home))) {
    return(value)
  }
  # The value is recorded for `update()`, and to detect a data column of the same name.
  graph$found$values[name] <- list(get(name, graph$home))
  known(graph$found$values[[name]])
}

#' `as_known()` that ignores functions, since many columns, such as `time`, have a function's name
#' @inheritParams as_term
#' @noRd
as_constant <- function(value, scope) as_known(value, scope, Negate(is.function))

#' The function of base R, stats or this package that has a name, or NULL
#' @param name String.
#' @noRd
built_in <- function(name) {
  baseenv()[[name]] %||%
    asNamespace("stats")[[name]] %||%
    if (name %in% c("pk_conc", response_forms)) topenv()[[name]]
}

#' Whether a name is one of the functions that formulas are written in
#' @inheritParams built_in
#' @noRd
is_formula_word <- function(name) {
  name %in% c(vocabulary()$functions, response_forms, "cbind", "C") || !is.null(special_form(name))
}

#' The function that a name stands for in an environment, or NULL. An attached package does not hide
#' a word of formulas, since a model must not depend on the order of calls to `library()`.
#' @inheritParams number_in
#' @noRd
function_named <- function(name, home) {
  fn <- get0(name, home, mode = "function")
  own <- built_in(name)
  if (is.null(fn) || is.null(own) || identical(fn, own) || !is_formula_word(name)) {
    return(fn)
  }
  while (!exists(name, home, mode = "function", inherits = FALSE)) {
    home <- parent.env(home)
  }
  if (startsWith(environmentName(home), "package:")) own else fn
}

#' The function that a call's head stands for
#' @param head Language object.
#' @inheritParams lower
#' @return The name of a built-in function, or one of the user's to inline.
#' @noRd
find_function <- function(head, scope) {
  if (!is.symbol(head)) {
    name <- callee(as.call(list(head)))
    is_qualified <- callee(head) == "::" && identical(name, as.character(head[[3]]))
    found <- if (is_qualified) name else as_function(lower_value(head, scope), scope, name)
    return(found %||% abort("formula", "{ticked(name)} is not a function."))
  }
  name <- as.character(head)
  repeat {
    # As in R, a value that is no function does not hide one.
    assigned <- forced(scope$assigned[[name]])
    found <- if (!is.null(assigned)) as_function(assigned, scope, name)
    if (!is.null(found) || is.null(scope$parent)) {
      return(found %||% function_in_home(name, scope))
    }
    scope <- scope$parent
  }
}

#' `find_function()` in the outermost scope's environment
#' @inheritParams look_up
#' @noRd
function_in_home <- function(name, scope) {
  fn <- function_named(name, scope$home)
  if (is.null(fn) || identical(fn, baseenv()[[name]])) {
    return(name)
  }
  found <- recognise(fn, name)
  if (!identical(found, name) && !is.null(scope$parameters)) {
    scope$graph$found$functions[name] <- list(fn)
  }
  found
}

#' A value as `find_function()` would give it, or NULL if it is no function
#' @inheritParams as_term
#' @param name String: what it is called by.
#' @noRd
as_function <- function(value, scope, name) {
  value <- as_known(value, scope, is.function)
  fn <- if (is_known(value)) value$value
  if (is.function(fn)) {
    recognise(fn, name)
  } else if (inherits(fn, "latentfim_closure")) {
    fn
  }
}

#' The built-in name of a function, even under an alias; or the function itself if it has none
#' @param fn Function.
#' @param name String: what it is called by.
#' @noRd
recognise <- function(fn, name) {
  if (identical(fn, built_in(name))) {
    return(name)
  }
  if (is.primitive(fn)) {
    return(sub("^.*[.]Primitive[(]\"(.*)\"[)]$", "\\1", paste(deparse(fn), collapse = "")))
  }
  home <- environment(fn)
  if (!isNamespace(home) && !isS4(fn)) {
    return(fn)
  }
  # A package that makes a built-in function generic leaves its meaning for numbers as it was.
  if (!is.null(built_in(name)) && any(c("UseMethod", "standardGeneric") %in% all.names(body(fn)))) {
    return(name)
  }
  names <- if (environmentName(home) %in% c("base", "stats", "latentfim")) ls(home)
  Find(function(other) identical(fn, built_in(other)), names) %||% fn
}
