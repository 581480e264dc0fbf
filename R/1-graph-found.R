# The objects that a formula takes from its environment, saved as plain data so that `update()` can
# read the formula again. A model's `found` has the `functions` called and the `values` used.

# Objects of more bytes are not saved, so that a model does not hold the user's workspace.
largest_saved <- 1e5

#' Whether an object is a function that belongs to no package
#' @param x Any object.
#' @noRd
is_user_function <- function(x) is.function(x) && !is.primitive(x) && !isNamespace(environment(x))

#' Objects as plain data, without those that cannot be saved
#' @param objects Named list.
#' @param open List: the enclosing functions, which must not be saved again.
#' @return Named list of lists from `save_object()`.
#' @noRd
save_objects <- function(objects, open = list()) compact(lapply(objects, save_object, open))

#' An object as plain data
#' @param object Any object.
#' @inheritParams save_objects
#' @return NULL; or a list with its `value`, its `items`, or a function's `code` and what it finds.
#' @noRd
save_object <- function(object, open) {
  if (is_user_function(object)) {
    return(if (!any(vapply(open, identical, NA, object))) save_function(object, open))
  }
  if (is.list(object) && !is.data.frame(object)) {
    items <- lapply(object, save_object, open)
    return(if (all(lengths(items) > 0)) list(items = items))
  }
  is_small <- !is.environment(object) && utils::object.size(object) <= largest_saved
  if (is.function(object) || is_small) list(value = object)
}

#' `save_object()` for one of the user's functions
#' @param fn Function.
#' @inheritParams save_objects
#' @noRd
save_function <- function(fn, open) {
  bare <- utils::removeSource(fn)
  code <- as.call(c(quote(`{`), as.list(formals(bare)), body(bare)))
  names <- setdiff(mentioned_names(code), "...")
  home <- environment(fn)
  variables <- Filter(function(name) exists(name, home), setdiff(names, names(formals(fn))))
  values <- Filter(Negate(is.function), objects_named(variables, home, get))
  list(
    code = c(as.list(formals(bare)), list(body(bare))),
    functions = save_objects(functions_beyond_base(names, home), c(open, fn)),
    values = save_objects(values, c(open, fn))
  )
}

#' The objects that have some names, with an empty environment for any that cannot be evaluated
#' @param names Character.
#' @param home Environment.
#' @param find Function of a name and `home`.
#' @return Named list.
#' @noRd
objects_named <- function(names, home, find) {
  lapply(stats::setNames(nm = names), function(name) {
    tryCatch(find(name, home), error = function(error) emptyenv())
  })
}

#' The functions that have some names, except those of base R
#' @inheritParams objects_named
#' @noRd
functions_beyond_base <- function(names, home) {
  functions <- compact(objects_named(names, home, function_named))
  functions[!vapply(names(functions), \(name) identical(functions[[name]], baseenv()[[name]]), NA)]
}

#' As `all.names()`, including the names in the default arguments of inner functions
#' @param expr Language object.
#' @noRd
mentioned_names <- function(expr) {
  if (is.call(expr) || is.pairlist(expr)) {
    unique(unlist(lapply(as.list(expr), mentioned_names)))
  } else if (is.symbol(expr) && nzchar(expr)) {
    as.character(expr)
  }
}

#' Restore an object from its plain data
#' @param saved List from `save_object()`.
#' @noRd
restore_object <- function(saved) {
  if (!is.null(saved$code)) {
    as.function(saved$code, envir = found_environment(saved, baseenv()))
  } else if (!is.null(saved$items)) {
    lapply(saved$items, restore_object)
  } else {
    saved$value
  }
}

#' An environment with the saved functions and values, which may share names
#' @param found List: `functions` and `values`, each from `save_objects()`.
#' @param parent Environment.
#' @noRd
found_environment <- function(found, parent) {
  functions <- list2env(lapply(found$functions, restore_object), parent = parent)
  list2env(lapply(found$values, restore_object), parent = functions)
}

#' A formula that holds on to no user's workspace, so that it saves as plain data
#' @param formula Formula.
#' @noRd
without_environment <- function(formula) {
  environment(formula) <- baseenv()
  formula
}

#' The functions and small constants that an expression finds outside the data and base R
#' @param expr Language object.
#' @param home Environment.
#' @return Named list.
#' @noRd
capture <- function(expr, home) {
  home <- home %||% globalenv()
  passed <- passed_names(expr)
  variables <- all.vars(expr)
  values <- mget(variables, home, ifnotfound = list(NULL), inherits = TRUE)
  is_constant <- vapply(values, function(value) is.atomic(value) && length(value) %in% 1:20, NA)
  is_contrast <- variables %in% passed & vapply(values, is.matrix, NA)
  functions <- functions_beyond_base(setdiff(c(called_names(expr), passed), "Surv"), home)
  c(functions, values[is_contrast | (is_constant & !variables %in% passed)])
}

#' The names of the functions that an expression calls
#' @param expr Language object.
#' @noRd
called_names <- function(expr) {
  names <- all.names(expr)
  # A name may be both a function and a column, as in `offset(offset)`, so its uses are counted.
  uses <- function(found) tabulate(match(found, names), length(names))
  names[uses(names) > uses(all.vars(expr, unique = FALSE))]
}

#' The names that stand for a function or a contrast, as `sum` does in `C(sex, sum)`, not for data
#' @param expr Language object.
#' @return Character or NULL.
#' @noRd
passed_names <- function(expr) {
  if (!is.call(expr)) {
    return(NULL)
  }
  if (callee(expr) == "C") {
    expr <- tryCatch(match.call(stats::C, expr), error = function(error) expr)
  }
  parts <- as.list(expr)[-1]
  passed <- Filter(is.symbol, parts[names(parts) %in% c("contr", "FUN")])
  unique(c(vapply(passed, as.character, ""), unlist(lapply(Filter(is.call, parts), passed_names))))
}
