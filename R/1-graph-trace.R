# Tracing: turning a model function into a graph by running it on symbolic values.
#
# Only the parameters are symbolic. What the function computes from the predictors alone is plain R,
# and enters the graph as a column (a "symbol" that holds its values). A traced vector is a term and
# a length. To subset it is to subset every column that it depends on. If the index is a traced
# test, the vector stays whole and records the test as its `mask`, for a later assignment.

utils::globalVariables(".Generic")

#' The graph of a model function on some data
#' @param fn Function.
#' @param id Integer: each row's subject.
#' @param xidep Data frame.
#' @param parameters Character.
#' @return List from `prune_graph()`, with columns for symbols.
#' @noRd
trace_function <- function(fn, id, xidep, parameters) {
  graph <- new_graph()
  psi <- traced_matrix(graph, max(id), stats::setNames(seq_along(parameters), parameters))
  value <- suppressWarnings(with_traced_functions(fn)(psi, id, xidep))
  if (!is_traced(value) || !is.null(value$mask) || length(value) != length(id)) {
    stop("the result is not an expression with one value per row")
  }
  traced <- prune_graph(graph, value$term)
  if (!all(lengths(traced$symbols) == length(id))) {
    stop("vectors of different lengths are combined")
  }
  kept <- keep_missing(traced, traced$symbols, id, TRUE)
  traced <- c(kept$statements[c("terms", "outputs")], kept["columns"])
  traced$terms$op[traced$terms$op == "symbol"] <- "column"
  traced
}

#' A traced vector. Being an environment, it makes functions that cannot trace it fail.
#' @param graph Environment from `new_graph()`.
#' @param term Integer.
#' @param length Number.
#' @param mask NULL, or the traced test that it was subset by.
#' @noRd
traced_vector <- function(graph, term, length, mask = NULL) {
  structure(
    list2env(list(graph = graph, term = term, length = length, mask = mask)),
    class = "latentfim_traced"
  )
}

#' A traced `psi`
#' @inheritParams traced_vector
#' @param rows Number.
#' @param columns Named integers: the parameters' positions.
#' @noRd
traced_matrix <- function(graph, rows, columns) {
  fields <- list(graph = graph, rows = rows, columns = columns)
  structure(list2env(fields), class = "latentfim_traced_matrix")
}

#' Whether something is a traced vector
#' @param x Any object.
#' @noRd
is_traced <- function(x) inherits(x, "latentfim_traced")

#' The term of a traced vector, or a new one for plain numbers
#' @param x Traced vector, or numbers.
#' @inheritParams traced_vector
#' @noRd
term_of <- function(x, graph) {
  if (is_traced(x)) {
    return(x$term)
  }
  if (!is.numeric(x) && !is.logical(x)) {
    stop("a parameter is combined with something that is not a number")
  }
  x <- as.double(x)
  if (length(x) <= 1 || isTRUE(all(x == x[[1]]))) add_number(graph, x[1]) else add_leaf(graph, x)
}

#' Apply a function of the formula language to traced vectors and numbers
#' @param name String.
#' @param arguments List, at least one of them traced.
#' @noRd
trace_call <- function(name, arguments) {
  traced <- Filter(is_traced, arguments)
  graph <- traced[[1]]$graph
  mask <- traced[[1]]$mask
  is_aligned <- function(x) {
    if (is_traced(x)) same_test(x$mask, mask) else is.null(mask) || length(x) == 1
  }
  if (!all(vapply(arguments, is_aligned, logical(1)))) {
    stop("vectors subset by different tests are combined")
  }
  sizes <- vapply(arguments, function(x) as.double(length(x)), numeric(1))
  size <- if (all(sizes > 0)) max(sizes) else 0
  # Flags such as `log = TRUE` stay as they are written; the rest become names of terms.
  is_flag <- vapply(arguments, function(x) isTRUE(x) || isFALSE(x), logical(1))
  labels <- paste0("x", seq_along(arguments))
  assigned <- stats::setNames(lapply(arguments[!is_flag], term_of, graph), labels[!is_flag])
  arguments[!is_flag] <- lapply(labels[!is_flag], as.name)
  term <- lower(as.call(c(as.name(name), arguments)), new_scope(graph, assigned = assigned))
  traced_vector(graph, term, size, mask)
}

#' Whether two masks are the same expression
#' @param a,b NULL or traced vectors.
#' @noRd
same_test <- function(a, b) {
  if (is.null(a) || is.null(b)) is.null(a) && is.null(b) else is_same_term(a$term, b$term, a$graph)
}

#' A traced vector's elements at some positions
#' @param x Traced vector.
#' @param positions Integer; NA where any value will do.
#' @noRd
gather <- function(x, positions) {
  graph <- x$graph
  if (!is.null(x$mask)) {
    stop("a vector subset by a test on the parameters is subset again")
  }
  copies <- seq_len(x$term)
  for (term in which(terms_needed(graph_terms(graph), x$term))) {
    operands <- graph$operands[[term]]
    if (graph$op[[term]] == "symbol") {
      copies[[term]] <- term_of(graph$symbols[[graph$value[[term]]]][positions], graph)
    } else if (any(copies[operands] != operands)) {
      operands[] <- copies[operands]
      copies[[term]] <- add_term(graph, graph$op[[term]], operands, graph$value[[term]])
    }
  }
  traced_vector(graph, copies[[x$term]], length(positions))
}

#' `x[i]`, where either may be traced
#' @param x,i Traced vectors, or plain ones.
#' @noRd
trace_subset <- function(x, i) {
  if (!is_traced(i)) {
    return(gather(x, seq_len(length(x))[i]))
  }
  check_is_test(i)
  traced_vector(i$graph, term_of(x, i$graph), length(i), mask = i)
}

#' Stop if a traced index holds positions rather than TRUE and FALSE
#' @param i Traced vector.
#' @noRd
check_is_test <- function(i) {
  if (!is_test(i$term, i$graph)) {
    stop("a position depends on the parameters")
  }
}

#' `x[i] <- value`, where any may be traced
#' @param x,i,value Traced vectors, or plain ones.
#' @noRd
trace_assignment <- function(x, i, value) {
  if (is_traced(i)) {
    check_is_test(i)
    if (length(value) != 1 && !(is_traced(value) && same_test(value$mask, i))) {
      stop("the value assigned is not subset by the same test")
    }
    if (is_traced(value)) {
      value <- traced_vector(value$graph, value$term, length(i))
    }
    # Where the test is NA, R assigns nothing.
    i <- traced_vector(i$graph, false_if_na(i$term, i$graph), length(i), i$mask)
    return(trace_call("ifelse", list(i, value, x)))
  }
  targets <- seq_len(length(x))[i]
  if (!length(targets)) {
    return(x)
  }
  sources <- rep(NA_integer_, length(x))
  sources[targets] <- rep_len(seq_len(length(value)), length(targets))
  assigned <- if (is_traced(value)) gather(value, sources) else value[sources]
  trace_call("ifelse", list(!is.na(sources), assigned, x))
}

#' A copy of a function in whose environment R's functions accept traced vectors
#' @param fn Function.
#' @param depth Number: how many more levels of the user's helper functions to copy too.
#' @noRd
with_traced_functions <- function(fn, depth = 3) {
  home <- environment(fn)
  shim <- list2env(traced_indexing(), parent = home)
  for (name in unique(all.names(body(fn)))) {
    original <- get0(name, home, mode = "function")
    if (is.null(original) || is.primitive(original)) {
      next
    }
    if (is_user_function(original)) {
      shim[[name]] <- if (depth > 0) with_traced_functions(original, depth - 1) else original
    } else if (is.null(shim[[name]])) {
      shim[[name]] <- traced_built_in(original, name)
    }
  }
  as.function(c(formals(fn), body(fn)), envir = shim)
}

#' A package's function in the form that a trace needs
#' @param original Function.
#' @param name String: what it is called by.
#' @noRd
traced_built_in <- function(original, name) {
  name <- recognise(original, name)
  if (!is.character(name)) {
    return(original)
  }
  is_recorded <- name %in% c(vocabulary()$functions, distribution_functions(), names(self_starting))
  # These would answer FALSE for a traced vector, whatever its values.
  is_fooled <- name %in% c("isTRUE", "isFALSE", "identical", "all.equal")
  if (name == "tryCatch") {
    # A traced vector raises no warning where its values would.
    function(...) {
      if (any(...names() %in% c("warning", "condition"))) {
        stop("it catches warnings")
      }
      original(...)
    }
  } else if ((is_recorded || is_fooled) && !is.primitive(original)) {
    function(...) {
      if (!any(vapply(list(...), is_traced, NA))) {
        return(original(...))
      }
      if (is_fooled) stop("`", name, "()` is given a parameter") else trace_call(name, list(...))
    }
  } else {
    original
  }
}

#' Indexing that also notices a traced index or value beside a plain vector
#' @return Named list of functions.
#' @noRd
traced_indexing <- function() {
  # The empty arguments of matrix indexing cannot pass through dots, so the call is redone.
  redo <- function(primitive, call, frame) eval(as.call(c(primitive, as.list(call)[-1])), frame)
  list(
    `[` = function(x, i, ...) {
      if (nargs() != 2 || missing(i)) {
        return(redo(`[`, sys.call(), parent.frame()))
      }
      if (is_traced(x) || is_traced(i)) trace_subset(x, i) else x[i]
    },
    `[<-` = function(x, i, ..., value) {
      if (nargs() != 3 || missing(i)) {
        return(redo(`[<-`, sys.call(), parent.frame()))
      }
      if (is_traced(x) || is_traced(i) || is_traced(value)) {
        trace_assignment(x, i, value)
      } else {
        `[<-`(x, i, value)
      }
    },
    which = function(x, ...) if (is_traced(x)) x else which(x, ...),
    as.numeric = function(x, ...) if (is_traced(x)) +x else as.numeric(x, ...),
    `::` = function(pkg, name) {
      name <- as.character(substitute(name))
      original <- getExportedValue(as.character(substitute(pkg)), name)
      if (is.function(original)) traced_built_in(original, name) else original
    },
    unname = function(obj, ...) if (is_traced(obj)) obj else unname(obj, ...)
  )
}

#' @export
Ops.latentfim_traced <- function(e1, e2) {
  trace_call(.Generic, if (missing(e2)) list(e1) else list(e1, e2))
}

#' @export
Math.latentfim_traced <- function(x, ...) trace_call(.Generic, list(x, ...))

#' @export
is.na.latentfim_traced <- function(x) trace_call("is.na", list(x))

#' @export
is.nan.latentfim_traced <- function(x) trace_call("is.nan", list(x))

#' @export
is.finite.latentfim_traced <- function(x) trace_call("is.finite", list(x))

#' @export
is.infinite.latentfim_traced <- function(x) trace_call("is.infinite", list(x))

#' @export
is.numeric.latentfim_traced <- function(x) !is_test(x$term, x$graph)

#' @export
length.latentfim_traced <- function(x) x$length

#' @export
rep.latentfim_traced <- function(x, ...) gather(x, rep(seq_len(length(x)), ...))

#' @export
dim.latentfim_traced_matrix <- function(x) c(x$rows, length(x$columns))

#' @export
dimnames.latentfim_traced_matrix <- function(x) list(NULL, names(x$columns))

# The trace does not record which subject an element belongs to. `trace_agrees()` catches a function
# that mixes subjects, because it gives every subject different values.
#' @export
`[.latentfim_traced_matrix` <- function(x, i, j, drop = TRUE) {
  rows <- if (missing(i)) x$rows else length(seq_len(x$rows)[i])
  columns <- if (missing(j)) x$columns else x$columns[j]
  if (length(columns) == 1 && drop) {
    return(traced_vector(x$graph, add_term(x$graph, "parameter", value = columns), rows))
  }
  traced_matrix(x$graph, rows, columns)
}
