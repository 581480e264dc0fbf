# `read_nonmem()`: a control stream with its data and its results.

#' Read a NONMEM run
#'
#' Reads a control stream as it is, with its data and any results that lie beside it. You need
#' neither NONMEM nor a compiler. Printing the run shows NONMEM's objective beside latentfim's by
#' the same approximation, which proves that both read the same model.
#'
#' [as_latentfim()], [fim()] and [std_errors()] give the exact likelihood and information at
#' NONMEM's final estimates, or at the initial values if there are no results. [fit_mixed()] finds
#' the exact maximum from the initial values. Parameters are named as in the `.ext` file, such as
#' `THETA1` and `OMEGA(2,1)`, and comments become their labels. `run$model` prints as a formula.
#' Standard errors come from the observed information unless you name another `type`.
#'
#' What cannot be honoured is refused with its record and line, unless the likelihood does not
#' depend on it. What is passed over is said in a message, and kept in `run$notes`.
#'
#' @section Records:
#' | record | what is read |
#' | --- | --- |
#' | `$INPUT` | synonyms, `DROP`, clock times and dates |
#' | `$DATA` | `IGNORE`, `ACCEPT`, `NULL`, `RECORDS` and `TRANSLATE` |
#' | `$SUBROUTINES`, `$MODEL` | ADVAN1 to 15 and 18, with every TRANS; the output compartment |
#' | `$PK`, `$DES`, `$ERROR`, `$PRED` | the code, as described below |
#' | `$THETA` | bounds, `FIX`, repeats and names |
#' | `$OMEGA`, `$SIGMA` | `BLOCK`, `SAME`, `VALUES`, `SD`, `CORRELATION`, `CHOLESKY`, `FIX`, names |
#' | `$MIX` | thetas as probabilities; with two classes, covariates in the log odds too |
#' | `$LEVEL` | one level of groups, which become the subjects |
#' | `$ABBREVIATED` | `REPLACE`, `DECLARE`, and `PROTECT` for `EXP`, `LOG`, `LOG10` and `SQRT` |
#' | `$ESTIMATION` | `LIKELIHOOD` and `-2LL`. The method only says which approximation to compare. |
#' | `$PRIOR` | `NWPRI`, as described below |
#' | `$TABLE` | see [write_nonmem()] |
#'
#' Only the first problem is read. `$MSFI`, `$INFN`, `$AES`, `$BIND` and subroutines of your own are
#' refused.
#'
#' The data file is looked for from the stream's folder, and from the folders in which PsN and bbr
#' run it. A new individual begins at each change of `ID`, so an `ID` that comes again gets a
#' fraction, as in 3.0001. Between two records, `$PK` sees the later record's data. An additional
#' dose (`ADDL`) comes before a record at its time, unlike in [pk_conc()].
#'
#' @section Code:
#' The code may have `IF` blocks, `DO WHILE`, Fortran's operators and functions, `PHI`, `GAMLN` and
#' the protected functions. It may set `A_0(n)`, `Sn`, `Fn`, `ALAGn`, `Rn`, `Dn`, `MTIME(n)`,
#' `CALLFL` and `F_FLAG`, and read `NEWIND`, `NIREC`, `MPAST(n)` and `MIXNUM`. A loop's condition
#' may depend on the data, but not on parameters. `EXIT` makes the parameters' values impossible.
#'
#' A variable keeps its value from one record to the next, by NM-TRAN's rules. If that value
#' depends only on the data, any use of it is supported. If it depends on parameters, it may be
#' built from up to eight records. An amount can be kept from one record, or in `$DES` from a fixed
#' time, if its compartment is not dosed.
#'
#' `Y` may be any expression in the epsilons. As in NONMEM it is taken to first order in them, but
#' the variance always depends on the etas, with or without `INTERACTION`. `L2` may join up to ten
#' observations at one time. Each one's prediction is then conditional on those before it, and the
#' model cannot be simulated. Where `Y` is a likelihood, these are recognised, so that they can be
#' predicted and simulated:
#' * a normal tail with the mean and variance of the other rows (method M3), as censoring;
#' * a binary response, categories numbered from 1, and Poisson counts;
#' * single or repeated events, where `DV` is the status and a compartment holds the cumulative
#'   hazard.
#'
#' Any other likelihood is fitted as it is written, but cannot be simulated. Observations with
#' different `CMT` or `DVID` become [endpoints()], such as `CMT2`.
#'
#' Blocks that are the `SAME` become one block for [occasions][latentfim-levels], if no record
#' depends on two of them. An eta whose variance is fixed at zero is left out, and a zero in a block
#' stays zero.
#'
#' The model is made for the kinds of record in the run's data. With other data it stops at a row
#' that it was not made for. Give such data to `read_nonmem()` instead.
#'
#' @section Priors:
#' `$PRIOR NWPRI` becomes the model's [prior][normal_prior()]: normal for the first thetas, and
#' inverse Wishart for the first blocks of `OMEGA` and `SIGMA`. Its values may stand in `$THETAP`,
#' `$THETAPV`, `$OMEGAP`, `$OMEGAPD`, `$SIGMAP` and `$SIGMAPD`, or after the model's own with counts
#' such as `NTHETA`. Fixed parameters have no prior, and blocks that are the `SAME` share one.
#' `NOPRIOR=1` in the last estimation step turns the prior off.
#'
#' The fit is the posterior's mode, as with NONMEM's maximising methods, even if the stream asks for
#' `BAYES` or `NUTS`. `TNPRI`, several experiments, conditions in parentheses, and options for other
#' densities such as `OLKJDF` are refused.
#'
#' @section Limits:
#' A stream may have a million characters, 1,000 values in a record, and 20,000 assignments with its
#' loops unrolled. Blocks and parentheses may be nested 50 deep, and a loop may run 1,000 times. The
#' likelihood may depend on 100 thetas and etas together, of which 40 may be etas.
#'
#' @param file String: the path of the control stream.
#' @param data `NULL`, or a file's path or a data frame, in place of the file that `$DATA` names.
#'   `$INPUT` and the conditions of `$DATA` apply to it too.
#' @return A list of class `latentfim_nonmem_run`: the `model`; the `data` as NM-TRAN would pass
#'   them on; the `notes`; and the `results`, or `NULL` if there are none. They are those of the
#'   last estimation step, with its `estimates`, `errors`, `objective` and `method`.
#' @references
#' Beal SL (2001). Ways to fit a PK model with some data below the quantification limit. *Journal of
#' Pharmacokinetics and Pharmacodynamics* 28, 481-504.
#' @seealso `vignette("nonmem")`, [nonmem_objective()], [write_nonmem()]
#' @examples
#' infants <- with(nlme::Phenobarb, data.frame(
#'   ID = as.integer(Subject), TIME = time, AMT = dose, WT = Wt, DV = conc
#' ))
#' run <- read_nonmem(system.file("extdata", "infants.mod", package = "latentfim"), data = infants)
#' run$model
#' summary(fit_mixed(run))
#' @export
read_nonmem <- function(file, data = NULL) {
  if (missing(file) || !is_string(file)) {
    abort("argument", "`file` must be the path of a control stream.")
  }
  problem <- first_problem(split_stream(suppressMessages(read_lines(file, NULL))))
  stream <- problem$stream
  data <- nonmem_data(stream, file, data)
  read <- nonmem_model(stream, data)
  run <- list(model = read$model, data = data, results = nonmem_results(stream, file, data))
  run <- c(run, list(file = file, stream = stream, notes = c(problem$notes, read$notes)))
  for (note in run$notes) {
    inform("nonmem", note)
  }
  structure(run, class = "latentfim_nonmem_run")
}

# nolint start: object_name_linter.
#' @export
as_latentfim.latentfim_nonmem_run <- function(x, ...) {
  # nolint end
  check_no_dots(...)
  model <- check_model(x$model)
  estimates <- x$results$estimates
  free <- setdiff(model$parameters$name[is.na(model$parameters$fixed)], model$classes$vary)
  fit <- mixed_fit_at(model, x$data, theta = estimates[names(estimates) %in% free])
  fit$origin <- if (is.null(estimates)) "the stream's initial values" else "NONMEM's"
  fit <- with_perfect_rows(with_run(fit, x))
  raise(fit_findings(fit))
  fit
}
