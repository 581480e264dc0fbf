# Mu-referencing: asking the core which parameter each random effect stands beside, and under which
# link, for a reader whose language does not declare this.

#' The links, random effects and covariate effects written in a graph, as in `exp(tcl + eta)`
#' @param graph List: `terms` and their `outputs`.
#' @param inputs Character: the names of the graph's "parameter" leaves.
#' @param levels List, by level, of the blocks of random effects among `inputs`.
#' @param values Named numbers: the starts of the other inputs.
#' @return List: `added`, the parameters that are added to a random effect or stand under a link;
#'   `factors`, the parameters that are positive factors; by parameter, the `links` and their
#'   `ranges` (lower end and width); and `owners`, each random effect's parameter.
#' @noRd
find_references <- function(graph, inputs, levels, values) {
  terms <- graph$terms
  terms$op[terms$op == "symbol"] <- "column"
  terms$op[terms$op %in% history_terms] <- "time"
  effects <- lapply(levels, unlist)
  level <- rep(seq_along(effects), lengths(effects))[match(inputs, unlist(effects))]
  input <- list(
    terms = terms,
    outputs = graph$outputs,
    level = as.double(level),
    is_positive = (values[inputs] > 0) %in% TRUE
  )
  references <- .Call(wrap__run_routine, "mixed_references", input, list())$value
  field <- function(name) lapply(references, `[[`, name)
  named <- function(name) inputs[unlist(field(name))]
  parameters <- named("parameter")
  list(
    added = named("added"),
    factors = named("factors"),
    links = stats::setNames(as.character(field("link")), parameters),
    ranges = stats::setNames(field("range"), parameters),
    owners = stats::setNames(rep(parameters, lengths(field("effects"))), named("effects"))
  )
}
